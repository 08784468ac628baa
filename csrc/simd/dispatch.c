#include "loops.h"

#include <string.h>

extern const graphheat_loops graphheat_loops_baseline;

#ifdef GRAPHHEAT_X86
extern const graphheat_loops graphheat_loops_avx2, graphheat_loops_avx512;

/* Not __builtin_cpu_supports, which needs a runtime library that not every linker adds. */
#ifdef _MSC_VER
#include <immintrin.h>
#include <intrin.h>

static void cpuid(int leaf, int *info) { __cpuidex(info, leaf, 0); }
static unsigned saved_registers(void) { return (unsigned)_xgetbv(0); }
#else
#include <cpuid.h>

static void cpuid(int leaf, int *info) { __cpuid_count(leaf, 0, info[0], info[1], info[2], info[3]); }
static unsigned saved_registers(void)
{
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

/* Whether the processor has these extended features, and the system saves these registers. */
static int runs(unsigned features, unsigned registers)
{
    const int fma_osxsave_avx = (1 << 12) | (1 << 27) | (1 << 28);
    int info[4];
    cpuid(0, info);
    if (info[0] < 7)
        return 0;
    cpuid(1, info);
    if ((info[2] & fma_osxsave_avx) != fma_osxsave_avx || (saved_registers() & registers) != registers)
        return 0;
    cpuid(7, info);
    return ((unsigned)info[1] & features) == features;
}

static int runs_avx2(void) { return runs(1u << 5, 0x06); }

#ifdef __APPLE__
/* macOS saves these registers only once a thread has used them, and before 12.2 loses the masks. */
static int runs_avx512(void) { return 0; }
#else
/* MSVC may use any of F, DQ, CD, BW and VL. */
static int runs_avx512(void) { return runs(1u << 16 | 1u << 17 | 1u << 28 | 3u << 30, 0xe6); }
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
