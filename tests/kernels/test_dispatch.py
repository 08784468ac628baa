"""The choice of loops, against NumPy's own reading of the processor."""

import os
import subprocess
import sys

import pytest
from numpy._core._multiarray_umath import __cpu_features__ as features


@pytest.mark.parametrize("most", ["", "avx2", "baseline"])
def test_the_widest_loops_that_may_run_are_chosen(most):
    expected = "baseline"
    if most != "baseline" and features.get("AVX2") and features.get("FMA3"):
        wide = features["AVX512_SKX"] and not most and sys.platform != "darwin"
        expected = "avx512" if wide else "avx2"
    command = [sys.executable, "-P", "-c", "import ghmm; print(ghmm._core.SIMD)"]
    found = subprocess.check_output(command, env=os.environ | {"GHMM_SIMD": most}, text=True)
    assert found.strip() == expected
