"""The CUDA source compiles, and the launchers describe its parameters rightly."""

import pytest

from gpukit._engines import catalog

pytest.importorskip("cuda.bindings.nvrtc")
from bench.nvrtc import ARCHITECTURES, compile_kernels

INSTANCES = catalog.instances()
C_TYPES = {"int64": "i64", "int32": "i32", "uint8": "u8"} | catalog.C_FLOATS


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_instantiation_compiles_without_spills(architecture):
    compiled = compile_kernels([instance.name for instance in INSTANCES], architecture)
    for instance in INSTANCES:
        kernel = compiled[instance.name]
        struct = f"b8[{catalog.layout(instance).itemsize}]"
        assert kernel.parameters == (struct, "u64", "u64"), instance
    assert {name: k for name, k in compiled.items() if k.spills or k.stack} == {}


def layout_assertions(instance, shift=0):
    struct = f"{instance.struct}<{catalog.C_FLOATS[instance.width]}>"
    for field in catalog.fields(instance):
        element = C_TYPES[field.dtype.name]
        types = {"view": [f"View<{element}>"], "pointer": [f"{element}*", f"const {element}*"]}
        same = (
            f"same<decltype({struct}::{field.name}), {t}>" for t in types.get(field.kind, [element])
        )
        offset = catalog.layout(instance).fields[field.name][1] + shift
        place = f"__INTADDR__(&(({struct}*)0)->{field.name}) == {offset}"
        yield f'static_assert(({" || ".join(same)}) && {place}, "{field.name}");\n'


PRELUDE = """
template <class A, class B> constexpr bool same = false;
template <class A> constexpr bool same<A, A> = true;
static_assert(sizeof(View<float>) == 32 && __INTADDR__(&((View<float>*)0)->stride) == 8, "View");
"""


def test_field_offsets_and_types_match():
    checks = {line for instance in INSTANCES for line in layout_assertions(instance)}
    assert compile_kernels([INSTANCES[1].name], 80, PRELUDE + "".join(checks))


def test_a_wrong_offset_is_caught():
    with pytest.raises(RuntimeError, match="static assertion failed"):
        compile_kernels([], 80, PRELUDE + "".join(layout_assertions(INSTANCES[0], shift=4)))


def test_cupy_itself_compiles_the_source(monkeypatch):
    """CuPy's own compiler wrapper, with only its query of the device replaced."""
    compiler = pytest.importorskip("cupy.cuda.compiler")
    from gpukit._engines.cuda import compile_options

    monkeypatch.setattr(
        compiler, "_get_arch_for_options_for_nvrtc", lambda *a: ("-arch=sm_80", "cubin")
    )
    name = INSTANCES[1].name
    binary, symbols = compiler.compile_using_nvrtc(
        catalog.cuda_source(), (*compile_options(name), "-ftz=true"), name_expressions=[name]
    )
    assert binary.startswith(b"\x7fELF") and symbols[name].encode() in binary


def test_the_source_holds_every_header():
    assert '#include "' not in catalog.cuda_source()
    for header in catalog.SOURCES.glob("*.h"):
        assert header.read_text().splitlines()[0] in catalog.cuda_source(), header
