/* The C library's exp and log do not vectorise. These do, and are good to an ulp or two. */
#include <math.h>
#include <stdint.h>

#include "lanes.h"

/* Adding this rounds to an integer, which it leaves in the low bits. */
static const double ROUNDER = 6755399441055744.0;
static const double LOG2_HIGH = 0.693147180369123816490, LOG2_LOW = 1.90821492927058770002e-10;

INLINE uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* exp(x) = 2^k exp(r), with |r| <= log(2) / 2 and fourteen Taylor terms, for x <= 700. Results that
 * could lead to slow denormal numbers are zero. NaN stays NaN. */
INLINE double exp_below(double x)
{
    const double d = x < -400.0 ? -400.0 : x;
    const double shifted = d * 1.4426950408889634 + ROUNDER, k = shifted - ROUNDER;
    const double r = (d - k * LOG2_HIGH) - k * LOG2_LOW, r2 = r * r;
    const double power = from_bits((bits_of(shifted) + 1023) << 52);
    double even = 1 / 479001600.0, odd = 1 / 6227020800.0;
    even = even * r2 + 1 / 3628800.0, odd = odd * r2 + 1 / 39916800.0;
    even = even * r2 + 1 / 40320.0, odd = odd * r2 + 1 / 362880.0;
    even = even * r2 + 1 / 720.0, odd = odd * r2 + 1 / 5040.0;
    even = even * r2 + 1 / 24.0, odd = odd * r2 + 1 / 120.0;
    even = even * r2 + 1 / 2.0, odd = odd * r2 + 1 / 6.0;
    return (x < -400.0 ? 0.0 : power) * (1.0 + (r + r2 * (even + r * odd)));
}

/* 1 + x = 2^k (1 + f), with 1 + f within a factor sqrt(2) of one, and log(1 + f) = 2 atanh(s) for
 * s = f / (2 + f). For x > -1; infinity and NaN are kept. */
INLINE double log_above_one(double x)
{
    const uint64_t bits = bits_of(1.0 + x), one = bits_of(1.0);
    const uint64_t biased = (bits + (one - bits_of(0.7071067811865476))) >> 52;
    const double k = from_bits(bits_of(ROUNDER) + biased) - (ROUNDER + 1023);
    const double reduced = from_bits(bits - (biased << 52) + one) - 1.0;
    const double f = k == 0 ? x : reduced, s = f / (2.0 + f), s2 = s * s, s4 = s2 * s2;
    double even = 2 / 19.0, odd = 2 / 21.0;
    even = even * s4 + 2 / 15.0, odd = odd * s4 + 2 / 17.0;
    even = even * s4 + 2 / 11.0, odd = odd * s4 + 2 / 13.0;
    even = even * s4 + 2 / 7.0, odd = odd * s4 + 2 / 9.0;
    even = even * s4 + 2 / 3.0, odd = odd * s4 + 2 / 5.0;
    const double value = k * LOG2_HIGH + (2 * s + (s * s2 * (even + s2 * odd) + k * LOG2_LOW));
    return x < HUGE_VAL ? value : x;
}

static void exponentials(ptrdiff_t n, double *x)
{
    for (ptrdiff_t i = 0; i < n; i++)
        x[i] = exp_below(x[i]);
}

static void add_logs(ptrdiff_t n, double gain, double scale, const double *__restrict x,
                     double *__restrict out)
{
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] += gain * log_above_one(scale * x[i]);
}
