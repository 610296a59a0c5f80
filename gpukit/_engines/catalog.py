"""Reads kernels/: which kernels exist, and how their arguments are laid out."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cpu_fallback.arrays import Array

_PACKAGE = Path(__file__).resolve().parents[1]
# In a checkout the sources lie beside the package; a wheel has them inside it.
SOURCES = _PACKAGE / "_kernels" if (_PACKAGE / "_kernels").is_dir() else _PACKAGE.parent / "kernels"

C_FLOATS = {"float32": "float", "float64": "double"}
_C_TYPES = {"i64": "int64", "i32": "int32", "u8": "uint8", "double": "float64"}
_VIEW = np.dtype([("data", np.uint64), ("stride", np.int64, 3)])


@dataclass(frozen=True)
class Field:
    name: str
    kind: str  # "view", "pointer" or "scalar"
    dtype: np.dtype


@dataclass(frozen=True)
class Instance:
    """One compiled form of a kernel."""

    kernel: str
    struct: str
    team: str
    width: str
    size: int

    @property
    def name(self) -> str:
        real = C_FLOATS[self.width]
        return f"entry<{self.kernel}, {self.struct}, {self.team}, {real}, {self.size}>"


@cache
def cuda_source() -> str:
    """cuda.cu and the catalog with their headers inlined, so that CuPy's cache sees every edit."""
    seen = set()

    def inline(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (SOURCES / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'^#include "(.+)"$', lambda match: inline(match[1]), text, flags=re.M)

    topics = sorted(f"catalog/{path.name}" for path in SOURCES.glob("catalog/*.cpp"))
    return "".join(map(inline, ["cuda.cu", *topics]))


@cache
def instances() -> tuple[Instance, ...]:
    listed = re.findall(r"^KERNEL\((\w+), (\w+), (\w+), (.+)\)$", cuda_source(), flags=re.M)
    return tuple(
        Instance(kernel, struct, team, width, int(size))
        for kernel, struct, team, sizes in listed
        for width in C_FLOATS
        for size in sizes.split(",")
    )


@cache
def find(kernel: str, team: str, width: str, size: int) -> Instance:
    """The instance compiled for `size`, or else the one that takes any size."""
    forms = {i.size: i for i in instances() if (i.kernel, i.team, i.width) == (kernel, team, width)}
    return forms.get(size) or forms[0]


@cache
def fields(instance: Instance) -> tuple[Field, ...]:
    (body,) = re.findall(rf"struct {instance.struct} {{(.*?)}};", cuda_source(), flags=re.S)
    found = []
    for declaration in re.sub(r"//.*", "", body).split(";")[:-1]:
        *_, c_type, name = declaration.split()
        kind = "view" if "View" in c_type else "pointer" if "*" in c_type else "scalar"
        element = c_type.removeprefix("View<").rstrip("*>")
        found.append(Field(name, kind, np.dtype((_C_TYPES | {"T": instance.width})[element])))
    return tuple(found)


@cache
def layout(instance: Instance) -> np.dtype:
    """The argument struct as a NumPy record."""
    stored = {"view": _VIEW, "pointer": np.dtype(np.uint64)}
    return np.dtype([(f.name, stored.get(f.kind, f.dtype)) for f in fields(instance)], align=True)


def address(array: Array) -> int:
    return array.ctypes.data if isinstance(array, np.ndarray) else array.data.ptr


def pack(instance: Instance, arguments: dict[str, Any]) -> np.ndarray:
    """The struct for one launch. Kernels trust it blindly, so everything is checked here."""
    expected = fields(instance)
    if set(arguments) != {field.name for field in expected}:
        raise TypeError(f"{instance.struct} takes {[f.name for f in expected]}; got {[*arguments]}")
    record = []
    for field in expected:
        value = arguments[field.name]
        if field.kind == "scalar":
            record.append(value)
            continue
        if value.dtype != field.dtype:
            raise TypeError(f"{field.name} must be {field.dtype}; got {value.dtype}")
        if field.kind == "view":
            strides = [stride // value.itemsize for stride in value.strides]
            record.append((address(value), strides + [0] * (3 - value.ndim)))
        elif value.flags.c_contiguous:
            record.append(address(value))
        else:
            raise ValueError(f"{field.name} must be contiguous; its strides are {value.strides}")
    return np.array([tuple(record)], dtype=layout(instance))
