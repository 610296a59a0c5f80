"""Runs the GPU tests on the host shim, in a process of their own. Not a GPU result."""

import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from tests.cuda_shim import compiler

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(
    not (shutil.which("g++") and find_spec("cupy") and sys.platform == "linux"),
    reason="the shim needs Linux, g++ and CuPy",
)


def run_on_shim(mode, *selection, **environment):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-s",
        "-m",
        "gpu",
        "-p",
        "no:cacheprovider",
    ]
    environment = os.environ | {"GPUKIT_TEST_SHIM": mode} | environment
    done = subprocess.run(
        [*command, *selection], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    assert re.search(r"\d+ passed", done.stdout) and "no GPU" not in done.stdout


def test_gpu_tests_pass_on_the_shim():
    run_on_shim("plain")


def test_kernels_are_clean_under_asan_and_ubsan():
    libraries = (
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    run_on_shim(
        "sanitize",
        "tests/engines/test_operations.py::test_operation_matches_its_definition",
        LD_PRELOAD=" ".join(libraries),
        ASAN_OPTIONS="detect_leaks=0:detect_stack_use_after_return=0",
    )


PROBES = """
template <bool Barrier> __global__ void total(int* out) {
    __shared__ int slots[64];
    slots[threadIdx.x] = threadIdx.x + blockIdx.x;
    if (Barrier) __syncthreads();
    atomicAdd(out, __shfl_xor_sync(~0u, slots[63 - threadIdx.x], 1) * (threadIdx.x == 0));
}
__global__ void diverge(int*) { if (threadIdx.x) __syncthreads(); }
"""


def test_the_shim_notices_faults():
    kernels = compiler.build(PROBES, ("total<true>", "total<false>", "diverge"))

    def run(name):
        out = np.zeros(1, np.int32)
        kernels[name](3, 64, [np.uint64(out.ctypes.data).tobytes()])
        return out[0]

    assert run("total<true>") == 62 + 63 + 64
    assert run("total<false>") != 62 + 63 + 64
    with pytest.raises(AssertionError, match="diverged"):
        run("diverge")
    with pytest.raises(AssertionError, match="do not match"):
        kernels["diverge"](1, 32, [b"1234"])
