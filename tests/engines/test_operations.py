"""Every operation, on every engine, against cpu_fallback."""

import numpy as np
import pytest

from cpu_fallback.irls import irls
from cpu_fallback.loss import Loss
from gpukit import _selftest
from gpukit._engines import catalog, choose_engine, native
from gpukit._engines.launchers import LAUNCHERS

CASES = list(_selftest.cases())


@pytest.mark.parametrize("operation", LAUNCHERS, ids=lambda operation: operation.__name__)
def test_operation_matches_its_definition(operation, engine):
    outcomes = {c.name: _selftest.check(c, engine) for c in CASES if c.operation is operation}
    assert outcomes
    assert {name: o.error for name, o in outcomes.items() if not o.passed} == {}


@pytest.mark.parametrize(
    "engine", ["native", pytest.param("cuda", marks=pytest.mark.gpu)], indirect=True
)
def test_cases_reach_every_instantiation(engine, monkeypatch):
    reached, pack = set(), catalog.pack
    monkeypatch.setattr(catalog, "pack", lambda i, args: reached.add(i) or pack(i, args))
    for case in CASES:
        _selftest.check(case, engine)
    assert reached == set(catalog.instances())


@pytest.mark.parametrize("build", ["baseline", "avx2", "avx512"])
def test_each_host_build(build, monkeypatch):
    if build not in native.builds():
        pytest.skip(f"the {build} build is absent, or this processor cannot run it")
    monkeypatch.setattr(native, "_build", lambda: native.builds()[build])
    assert [case.name for case in CASES if not _selftest.check(case, "native").passed] == []


@pytest.mark.parametrize("engine", ["native"], indirect=True)
def test_a_wrong_kernel_fails_the_comparison(engine, monkeypatch):
    launcher = LAUNCHERS[irls]
    monkeypatch.setitem(LAUNCHERS, irls, lambda *a, c, **k: launcher(*a, c=c * 1.001, **k))
    case = next(c for c in CASES if c.operation is irls and c.quick and c.width == "float64")
    assert not _selftest.check(case, engine).passed


@pytest.mark.parametrize("width", ["float32", "float64"])
@pytest.mark.parametrize("length", [7, 8, 64, 1001])
def test_scale_is_the_median_for_awkward_residuals(engine, width, length, rng):
    """Ties, and values spread over many orders of magnitude, stress the counting search."""
    half = np.stack(
        [
            rng.integers(1, 4, length),
            2.0 ** rng.uniform(-15, 15, length),
            np.where(np.arange(length) % 3, 1, 1e9),
            *rng.exponential(size=(14, length)),
        ]
    )
    y = np.stack([half, -half], axis=-1).reshape(len(half), -1).astype(width)
    y[::2, -2:] = np.nan
    with choose_engine(engine, y) as chosen:
        options = {"loss": Loss.HUBER, "c": 1.345, "tol": 1e-6, "max_iter": 0}
        fit = chosen.run(
            irls, chosen.put(y), chosen.put(np.ones((2 * length, 1), width)), **options
        )
        scale, coef = chosen.give(fit.scale), chosen.give(fit.coef)
    expected = np.nanmedian(np.abs(y - coef), axis=1) / 0.6744897501960817
    np.testing.assert_allclose(scale, expected, rtol=1e-6)


def test_pack_refuses_what_a_kernel_would_misread():
    instance = catalog.find("Distances", "Across", "float32", 6)
    good = dict.fromkeys(("pixels", "candidates", "distances"), np.zeros((4, 4), "f4"))
    good |= {"candidate_count": 1, "bands": 6}
    assert catalog.pack(instance, good)["bands"] == 6
    with pytest.raises(TypeError, match="pixels must be float32"):
        catalog.pack(instance, good | {"pixels": np.zeros((4, 4))})
    with pytest.raises(ValueError, match="distances must be contiguous"):
        catalog.pack(instance, good | {"distances": good["distances"][:, ::2]})
    with pytest.raises(TypeError, match="DistancesArgs takes"):
        catalog.pack(instance, good | {"extra": 1})
