"""The optional native extension. Everything else is in setup.cfg."""

import copy
import os
import platform
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Instruction set: (vector bytes, flags). The widest that the processor has is picked at run time.
BUILDS = {"baseline": (16, [])}
if platform.machine().lower() in {"x86_64", "amd64"}:
    BUILDS["avx2"] = (32, ["-mavx2", "-mfma"])
    BUILDS["avx512"] = (64, ["-mavx512f", "-mavx512dq", "-mfma"])
FLAGS = ["-std=c++17", "-O2", "-g0", "-fno-math-errno", "-fno-wrapv", "-fvisibility=hidden"]


class BuildEachApart(build_ext):
    """The builds share their sources, so each needs its own folder for objects."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or len(BUILDS)

    def build_extension(self, ext: Extension) -> None:
        command = copy.copy(self)
        command.build_temp = os.path.join(self.build_temp, ext.name)
        build_ext.build_extension(command, ext)


setup(
    ext_modules=[
        Extension(
            f"gpukit._engines._host_{name}",
            sources=["kernels/host.cpp", *sorted(glob("kernels/catalog/*.cpp"))],
            include_dirs=["kernels"],
            depends=sorted(glob("kernels/*.h")),
            define_macros=[
                ("GPUKIT_MODULE", f"_host_{name}"),
                ("GPUKIT_VECTOR_BYTES", str(vector_bytes)),
                ("Py_LIMITED_API", "0x030B0000"),
                ("PY_SSIZE_T_CLEAN", None),
            ],
            extra_compile_args=FLAGS + flags,
            py_limited_api=True,
            optional=True,
        )
        for name, (vector_bytes, flags) in BUILDS.items()
    ],
    cmdclass={"build_ext": BuildEachApart},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
