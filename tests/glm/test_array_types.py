"""Every estimator of gpukit.glm on labelled, lazy, tensor and other-device input."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

from gpukit import glm
from gpukit._arrays import to_host

_rng = np.random.default_rng(0)
X, GROUPS = _rng.normal(size=48), np.arange(48) // 4
COUNTS = _rng.poisson(np.exp(1 + X / 2) * _rng.gamma(2, 0.5, (2, 3, 12))[..., GROUPS]) * 1.0
COUNTS[0, 0, :3] = np.nan
GEE = partial(glm.fit_gee, groups=GROUPS, family="poisson", coords=np.arange(48.0))
CALLS = {
    "glm": (partial(glm.fit_glm, family="poisson", offset=X**2 / 9, penalty=1.0), "log_likelihood"),
    "k": (partial(glm.fit_glm, family="negative-binomial"), "se"),
    "exchangeable": (partial(GEE, covariance="corrected"), "se"),
    "damped": (partial(GEE, correlation="damped"), "criteria"),
    "choice": (
        partial(glm.choose_covariance, groups=GROUPS, candidates=["independence", "ma1"]),
        "best",
    ),
    "test": (
        partial(glm.simultaneous_test, contrasts="x1", replicates=19, method="negative-binomial"),
        "pvalue",
    ),
}
pytestmark = pytest.mark.parametrize("name", CALLS)


def check(name, convert, rtol=1e-6, **options):
    call, field = CALLS[name]
    result = call(convert(COUNTS), X, **options)
    found = getattr(result, field)
    np.testing.assert_allclose(to_host(found), getattr(call(COUNTS, X), field), rtol=rtol)
    return result, found


def test_labelled_and_lazy(name):
    pytest.importorskip("dask")

    def cube(values):
        return xr.DataArray(values, dims=("y", "x", "visit")).transpose("visit", ...).chunk(y=1)

    result, found = check(name, cube, dim="visit")
    assert found.dims[:2] == ("y", "x") and (found.chunks is None) == (name == "test")
    assert result.to_xarray()["status"].dims[:2] == ("y", "x")


def test_float32_tensors(name):
    torch = pytest.importorskip("torch")
    result, found = check(name, lambda values: torch.tensor(values, dtype=torch.float32), 1e-4)
    assert found.dtype == (torch.int64 if name == "choice" else torch.float32)
    assert result.engine == "torch" and "torch" in repr(result) and result.summary()


def test_another_device(name):
    xp = pytest.importorskip("array_api_strict")
    _, found = check(name, partial(xp.asarray, device=xp.Device("device1")))
    assert found.device == xp.Device("device1")


@pytest.mark.gpu
def test_cupy(name):
    import cupy

    assert isinstance(check(name, cupy.asarray)[1], cupy.ndarray)


def test_an_empty_batch(name):
    call, field = CALLS[name]
    assert getattr(call(COUNTS[0, :0], X), field).shape[0] == 0
