"""Compiles CUDA source for the host, against device.h."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

SANITIZE = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O0")
PROBLEMS = {1: "the arguments do not match the parameters", 2: "threads diverged at a barrier"}


@cache
def build(source, names, flags=()):
    """A function launch(grid, block, list of bytes) for each kernel name."""
    wrappers = "".join(
        f'extern "C" int launch_{k}(unsigned g, unsigned b, int n, const void** v, const size_t* s)'
        f" {{ return shim::launch({name}, g, b, n, v, s); }}\n"
        for k, name in enumerate(names)
    )
    # Unrolling is only for speed on a device, and makes this build slow.
    text = f'#include "device.h"\n{source.replace("GCC unroll 12", "GCC unroll 1")}\n{wrappers}'
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernels.so"
        command = ["g++", "-std=c++17", "-O1", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", *flags]
        command += ["-I", Path(__file__).parent, "-x", "c++", "-", "-o", path]
        subprocess.run(command, input=text.encode(), check=True)
        library = ctypes.CDLL(str(path))

    def launcher(function):
        def launch(grid, block, arguments):
            values = (ctypes.c_char_p * len(arguments))(*arguments)
            sizes = (ctypes.c_size_t * len(arguments))(*map(len, arguments))
            if code := function(grid, block, len(arguments), values, sizes):
                raise AssertionError(PROBLEMS[code])

        return launch

    return {name: launcher(getattr(library, f"launch_{k}")) for k, name in enumerate(names)}
