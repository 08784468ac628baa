/* A vector of doubles, in the widest registers that this variant is compiled for. */
#ifndef GRAPHHEAT_LANES_H
#define GRAPHHEAT_LANES_H

#include <float.h>
#include <stddef.h>
#include <string.h>

/* Tiles stay in registers only if their sizes are constants where they are used, and if no
 * caller's values compete with them. */
#ifdef _MSC_VER
#define INLINE static __forceinline
#define APART static __declspec(noinline)
#define UNROLLED
#define FETCH(address)
#else
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 8")
#define FETCH(address) __builtin_prefetch(address, 0, 2)
#endif

/* Products work on tiles of HEIGHT by DEPTH vectors, which with their operands fill the registers.
 * Beyond MOST_NODES, OpenBLAS's packing pays for itself. The `_some` functions touch the first
 * `n` doubles alone, for 0 < n <= N_LANES. */
#if defined(__AVX512F__)
#include <immintrin.h>

typedef __m512d lanes;
enum { N_LANES = 8, HEIGHT = 8, DEPTH = 3, MOST_NODES = 480 };
INLINE lanes splat(double x) { return _mm512_set1_pd(x); }
INLINE lanes load(const double *x) { return _mm512_loadu_pd(x); }
INLINE void store(double *out, lanes x) { _mm512_storeu_pd(out, x); }
INLINE lanes minus(lanes a, lanes b) { return _mm512_sub_pd(a, b); }
INLINE lanes times(lanes a, lanes b) { return _mm512_mul_pd(a, b); }
INLINE lanes times_plus(lanes a, lanes b, lanes c) { return _mm512_fmadd_pd(a, b, c); }
INLINE __mmask8 first(ptrdiff_t n) { return (__mmask8)((1u << n) - 1); }
INLINE lanes load_some(const double *x, ptrdiff_t n) { return _mm512_maskz_loadu_pd(first(n), x); }
INLINE void store_some(double *out, lanes x, ptrdiff_t n) { _mm512_mask_storeu_pd(out, first(n), x); }

#elif defined(__AVX2__)
#include <immintrin.h>

typedef __m256d lanes;
enum { N_LANES = 4, HEIGHT = 4, DEPTH = 3, MOST_NODES = 480 };
INLINE lanes splat(double x) { return _mm256_set1_pd(x); }
INLINE lanes load(const double *x) { return _mm256_loadu_pd(x); }
INLINE void store(double *out, lanes x) { _mm256_storeu_pd(out, x); }
INLINE lanes minus(lanes a, lanes b) { return _mm256_sub_pd(a, b); }
INLINE lanes times(lanes a, lanes b) { return _mm256_mul_pd(a, b); }
INLINE lanes times_plus(lanes a, lanes b, lanes c) { return _mm256_fmadd_pd(a, b, c); }
INLINE __m256i first(ptrdiff_t n)
{
    return _mm256_cmpgt_epi64(_mm256_set1_epi64x(n), _mm256_setr_epi64x(0, 1, 2, 3));
}
INLINE lanes load_some(const double *x, ptrdiff_t n) { return _mm256_maskload_pd(x, first(n)); }
INLINE void store_some(double *out, lanes x, ptrdiff_t n) { _mm256_maskstore_pd(out, first(n), x); }

#else
/* NEON or SSE2; or plain doubles, where the compiler has no vector types. */
#ifdef __GNUC__
typedef double lanes __attribute__((vector_size(16)));
INLINE lanes splat(double x) { return (lanes){x, x}; }
INLINE lanes load_one(double x) { return (lanes){x, 0.0}; }
#else
typedef double lanes;
INLINE lanes splat(double x) { return x; }
INLINE lanes load_one(double x) { return x; }
#endif
enum { N_LANES = sizeof(lanes) / sizeof(double), HEIGHT = 4, DEPTH = 3, MOST_NODES = 32 };
INLINE lanes load(const double *x)
{
    lanes value;
    memcpy(&value, x, sizeof value);
    return value;
}
INLINE void store(double *out, lanes x) { memcpy(out, &x, sizeof x); }
INLINE lanes minus(lanes a, lanes b) { return a - b; }
INLINE lanes times(lanes a, lanes b) { return a * b; }
INLINE lanes times_plus(lanes a, lanes b, lanes c) { return a * b + c; }
INLINE lanes load_some(const double *x, ptrdiff_t n) { return n == N_LANES ? load(x) : load_one(*x); }
INLINE void store_some(double *out, lanes x, ptrdiff_t n)
{
    if (n == N_LANES)
        store(out, x);
    else
        memcpy(out, &x, sizeof *out);
}
#endif

INLINE double sum_lanes(lanes x)
{
    double parts[N_LANES];
    store(parts, x);
    UNROLLED for (int half = N_LANES / 2; half > 0; half /= 2)
        UNROLLED for (int t = 0; t < half; t++)
            parts[t] += parts[t + half];
    return parts[0];
}

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

#endif
