#include "loops.h"

extern const graphheat_loops graphheat_loops_baseline;

#ifdef GRAPHHEAT_HAVE_AVX2
extern const graphheat_loops graphheat_loops_avx2;

#ifdef _MSC_VER
#include <immintrin.h>
#include <intrin.h>

static int runs_avx2(void)
{
    const int fma_osxsave_avx = (1 << 12) | (1 << 27) | (1 << 28);
    int info[4];
    __cpuid(info, 0);
    if (info[0] < 7)
        return 0;
    __cpuid(info, 1);
    /* The operating system must also save the wide registers. */
    if ((info[2] & fma_osxsave_avx) != fma_osxsave_avx || (_xgetbv(0) & 6) != 6)
        return 0;
    __cpuidex(info, 7, 0);
    return (info[1] >> 5) & 1;
}
#else
static int runs_avx2(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#endif
#endif

const graphheat_loops *graphheat_pick_loops(int portable)
{
#ifdef GRAPHHEAT_HAVE_AVX2
    if (!portable && runs_avx2())
        return &graphheat_loops_avx2;
#endif
    (void)portable;
    return &graphheat_loops_baseline;
}

int graphheat_has_avx512(void)
{
#if defined(GRAPHHEAT_HAVE_AVX2) && !defined(_MSC_VER)
    return __builtin_cpu_supports("avx512f") != 0;
#else
    return 0;
#endif
}
