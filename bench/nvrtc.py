"""Compiles kernels/ with NVRTC, as CuPy would, with no GPU or driver."""

import re
from dataclasses import dataclass
from typing import Any

from cuda.bindings import nvrtc

from gpukit._engines import catalog
from gpukit._engines.cuda import compile_options

ARCHITECTURES = (75, 80, 90, 120)
# What CuPy adds to a RawModule's options.
_CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


@dataclass(frozen=True)
class Compiled:
    registers: int
    stack: int  # bytes
    spills: int  # bytes stored
    parameters: tuple[str, ...]  # their types in PTX, such as "u64" or "b8[176]"


def _call(function: str, *arguments: Any) -> Any:
    status, *results = getattr(nvrtc, f"nvrtc{function}")(*arguments)
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(f"nvrtc{function} failed: {status}")
    return results[0] if results else None


def _text(program: Any, kind: str) -> str:
    buffer = bytearray(_call(f"Get{kind}Size", program))
    _call(f"Get{kind}", program, buffer)
    return buffer.decode()


def compile_kernels(names: list[str], architecture: int, extra: str = "") -> dict[str, Compiled]:
    """`extra` is source to append, such as static assertions."""
    compiled: dict[str, Compiled] = {}
    for options in set(map(compile_options, names or [""])):
        alike = [name for name in names if compile_options(name) == options]
        compiled |= _compile(alike, options, architecture, extra)
    return compiled


def _compile(
    names: list[str], chosen: tuple[str, ...], architecture: int, extra: str
) -> dict[str, Compiled]:
    program = _call(
        "CreateProgram", (catalog.cuda_source() + extra).encode(), b"cuda.cu", 0, [], []
    )
    try:
        for name in names:
            _call("AddNameExpression", program, name.encode())
        options = [
            *chosen,
            *_CUPY_OPTIONS,
            f"-arch=sm_{architecture}",
            "--ptxas-options=-v",
        ]
        options.append("--no-cache")  # a cached build has no report
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
        log = _text(program, "ProgramLog")
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise RuntimeError(log)
        ptx = _text(program, "PTX")
        symbols = {name: _call("GetLoweredName", program, name.encode()).decode() for name in names}
    finally:
        _call("DestroyProgram", program)
    return {name: _describe(symbol, log, ptx) for name, symbol in symbols.items()}


def _describe(symbol: str, log: str, ptx: str) -> Compiled:
    report = log.split(f"Function properties for {symbol}")[1]
    stack, spills, registers = (
        int(re.findall(pattern, report)[0])
        for pattern in (r"(\d+) bytes stack", r"(\d+) bytes spill stores", r"Used (\d+) registers")
    )
    declared = re.findall(rf"\.entry {symbol}\((.*?)\)", ptx, flags=re.S)[0].split(",")
    types = (
        re.findall(r"\.([bufs]\d+)", d)[0] + "".join(re.findall(r"\[\d+\]", d)) for d in declared
    )
    return Compiled(registers, stack, spills, tuple(types))
