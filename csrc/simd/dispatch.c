#include "loops.h"

#include <string.h>

extern const graphheat_loops graphheat_loops_baseline;

#ifdef GRAPHHEAT_X86
extern const graphheat_loops graphheat_loops_avx2, graphheat_loops_avx512;

#ifdef _MSC_VER
#include <immintrin.h>
#include <intrin.h>

/* Whether the processor has these extended features, and the system saves these registers. */
static int runs(unsigned features, unsigned registers)
{
    const int fma_osxsave_avx = (1 << 12) | (1 << 27) | (1 << 28);
    int info[4];
    __cpuid(info, 0);
    if (info[0] < 7)
        return 0;
    __cpuid(info, 1);
    if ((info[2] & fma_osxsave_avx) != fma_osxsave_avx || (_xgetbv(0) & registers) != registers)
        return 0;
    __cpuidex(info, 7, 0);
    return ((unsigned)info[1] & features) == features;
}

static int runs_avx2(void) { return runs(1u << 5, 0x06); }

/* MSVC may use any of F, DQ, CD, BW and VL. */
static int runs_avx512(void) { return runs(1u << 16 | 1u << 17 | 1u << 28 | 3u << 30, 0xe6); }
#else
static int runs_avx2(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

#ifdef __APPLE__
#include <stdio.h>
#include <sys/utsname.h>

/* Before macOS 12.2, which is Darwin 21.3, a signal can wipe AVX-512's mask registers. */
static int keeps_masks(void)
{
    struct utsname kernel;
    int major, minor;
    if (uname(&kernel) != 0 || sscanf(kernel.release, "%d.%d", &major, &minor) != 2)
        return 0;
    return major > 21 || (major == 21 && minor >= 3);
}
#else
static int keeps_masks(void) { return 1; }
#endif

static int runs_avx512(void)
{
    return keeps_masks() && __builtin_cpu_supports("avx512f") &&
           __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}
#endif
#endif

const graphheat_loops *graphheat_pick_loops(const char *most)
{
#ifdef GRAPHHEAT_X86
    if (most == NULL)
        most = "";
    if (strcmp(most, "baseline") != 0 && runs_avx2())
        return strcmp(most, "avx2") != 0 && runs_avx512() ? &graphheat_loops_avx512
                                                          : &graphheat_loops_avx2;
#endif
    (void)most;
    return &graphheat_loops_baseline;
}
