"""The choice of loops on macOS, compiled here with a kernel version of the test's choosing."""

import platform
import shutil
import subprocess

import pytest

MAIN = """
#include <stdio.h>
#include <string.h>
#include <sys/utsname.h>
static const char *release;
static int pretend(struct utsname *kernel) { strcpy(kernel->release, release); return 0; }
#define uname pretend
#define __builtin_cpu_supports(feature) 1
#define GRAPHHEAT_X86
#undef __APPLE__
#define __APPLE__
#include "dispatch.c"
const graphheat_loops graphheat_loops_baseline, graphheat_loops_avx2, graphheat_loops_avx512;
int main(int count, char **releases)
{
    for (int i = 1; i < count; i++) {
        release = releases[i];
        const graphheat_loops *loops = graphheat_pick_loops(NULL);
        if (loops != &graphheat_loops_baseline)
            puts(loops == &graphheat_loops_avx2 ? "avx2" : "avx512");
    }
}
"""


@pytest.mark.skipif(platform.system() == "Windows" or not shutil.which("cc"), reason="needs cc")
def test_old_macos_gets_avx2(checkout, tmp_path):
    (tmp_path / "main.c").write_text(MAIN)
    subprocess.run(["cc", f"-I{checkout}/csrc/simd", "main.c"], cwd=tmp_path, check=True)
    releases = ["19.6.0", "20.6.0", "21.2.0", "unknown", "21.3.0", "22.0.0"]
    picked = subprocess.check_output([tmp_path / "a.out", *releases], text=True)
    assert picked.split() == ["avx2"] * 4 + ["avx512"] * 2
