"""Choosing an engine, and working in blocks."""

import tracemalloc

import numpy as np
import pytest

import gpukit
from gpukit import _selftest
from gpukit._engines import ENGINES, native
from gpukit.regression import fit_m

X = np.arange(9.0)


def test_default_setting_and_argument(monkeypatch):
    monkeypatch.delenv("GPUKIT_ENGINE", raising=False)
    assert fit_m(X**2, X).engine == ("native" if native.builds() else "numpy")
    monkeypatch.setenv("GPUKIT_ENGINE", "numpy")
    assert fit_m(X**2, X).engine == "numpy"
    monkeypatch.setenv("GPUKIT_ENGINE", "fast")
    assert fit_m(X**2, X, engine="numpy").engine == "numpy"
    with pytest.raises(ValueError, match=r"GPUKIT_ENGINE must be one of .* got 'fast'"):
        fit_m(X**2, X)


def test_without_the_extension(monkeypatch, succeeds):
    monkeypatch.setattr(native, "builds", dict)
    assert fit_m(X**2, X).engine == "numpy"
    with pytest.raises(gpukit.EngineError, match="compiler"):
        fit_m(X**2, X, engine="native")
    assert "native  absent: gpukit was installed without" in succeeds("info")


@pytest.mark.skipif(not ENGINES["cuda"].why_absent(), reason="there is a GPU")
def test_an_absent_gpu_is_an_error_and_never_a_pass(succeeds, refuses, monkeypatch):
    quick = [case for case in _selftest.cases() if case.quick]
    monkeypatch.setattr(_selftest, "cases", lambda: iter(quick))
    with pytest.raises(gpukit.EngineError, match=r"cuda engine is not available: .*(driver|CuPy)"):
        fit_m(X**2, X, engine="cuda")
    lines = [line for line in succeeds("selftest").splitlines() if line.startswith("cuda")]
    assert len(lines) == 1 and "absent" in lines[0] and "passed" not in lines[0]
    assert "not available" in refuses("selftest", "--engine", "cuda")


@pytest.mark.parametrize("engine", ["numpy", "native"], indirect=True)
@pytest.mark.parametrize("shared", [True, False])
def test_work_stays_within_the_memory_budget(engine, shared, rng):
    y, x = rng.integers(0, 999, (64 * 64, 200), np.int16), rng.normal(size=(200, 3))
    x = x if shared else np.broadcast_to(x, (64 * 64, 200, 3))
    options = {"engine": engine, "intercept": False}
    whole = fit_m(y, x, **options)
    tracemalloc.start()
    blocked = fit_m(y, x, memory="4MB", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6 + sum(values.nbytes for values in blocked._arrays().values())
    np.testing.assert_allclose(blocked.coef, whole.coef, rtol=1e-7, atol=1e-7)


def test_threads_do_not_change_results(rng, monkeypatch):
    y, fits = rng.normal(size=(5000, 9)), []
    for threads in ("1", "3"):
        monkeypatch.setenv("GPUKIT_THREADS", threads)
        fits.append(fit_m(y, X).coef)
    np.testing.assert_allclose(*fits, atol=1e-13)
    monkeypatch.setenv("GPUKIT_THREADS", "many")
    with pytest.raises(ValueError, match="GPUKIT_THREADS"):
        fit_m(y, X)
