"""What every linear estimator must do."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from gpukit import Status
from gpukit.regression import fit_line, fit_lts, fit_m, fit_mm, fit_s

ESTIMATORS = {
    "huber auto": partial(fit_m, c="auto"),
    "bisquare auto": partial(fit_m, loss="bisquare", c="auto"),
    "mallows": partial(fit_m, mallows=True),
    "s": partial(fit_s, starts=40),
    "s auto": partial(fit_s, c="auto", starts=40),
    "mm": partial(fit_mm, starts=40),
    "lts": partial(fit_lts, starts=40),
    "lts raw": partial(fit_lts, starts=40, reweight=False),
    "inverse": partial(fit_line, direction="inverse", method="bisquare"),
    "rma": partial(fit_line, direction="rma", method="bisquare"),
    "orthogonal": partial(fit_line, direction="orthogonal", method="huber"),
}
WEIGHTED = ["huber auto", "mallows", "mm", "lts"]
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def simulate(seed, series=3, length=30):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=length)
    y = 1 + 3 * x + rng.standard_t(3, (series, length))
    y[rng.random(y.shape) < 0.1] = np.nan
    return y, x


@each_estimator
def test_engines_agree(name, engine):
    y, x = simulate(1)
    found, expected = (ESTIMATORS[name](y, x, engine=e) for e in (engine, "numpy"))
    assert found.engine == engine and (found.status == Status.OK).all()
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-6)
    np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-4)


@settings(max_examples=30)
@given(st.sampled_from([*ESTIMATORS][:-1]), st.integers(0, 999), st.floats(-6, 6), st.floats(-6, 6))
def test_results_follow_the_units(name, seed, y_power, x_power):
    (y, x), a, b = simulate(seed), 10**y_power, 10**x_power
    fit, moved = ESTIMATORS[name](y, x), ESTIMATORS[name](a * (y + 50), b * (x - 70))
    np.testing.assert_allclose(moved.coef[:, 1] * b / a, fit.coef[:, 1], rtol=1e-5)
    np.testing.assert_allclose(moved.se[:, 1] * b / a, fit.se[:, 1], rtol=1e-4)
    np.testing.assert_allclose(moved.scale / a, fit.scale, rtol=1e-5)


@settings(max_examples=20)
@given(st.sampled_from(list(ESTIMATORS)), st.integers(0, 999))
def test_batch_equals_loop(name, seed):
    y, x = simulate(seed)
    batch = ESTIMATORS[name](y, x)
    np.testing.assert_allclose(ESTIMATORS[name](y[1], x).coef, batch.coef[1], atol=1e-6)


@each_estimator
def test_bad_series_get_a_status_and_disturb_no_other(name):
    y, x = simulate(2, series=5)
    y[1], y[2, 2:], y[3] = np.nan, np.nan, 3 * x + 1
    fit = ESTIMATORS[name](y, x)
    assert fit.status.tolist() == [0, Status.TOO_FEW, Status.TOO_FEW, Status.EXACT_FIT, 0]
    assert np.isnan(fit.coef[1:3]).all() and np.isnan(fit.se[1:4]).all()
    np.testing.assert_allclose(fit.coef[3], [1, 3])
    np.testing.assert_allclose(fit.coef[::4], ESTIMATORS[name](y[::4], x).coef, atol=1e-6)
    assert np.isnan(ESTIMATORS[name](y[0], x * 0).coef).all()
    assert ESTIMATORS[name](y[:0], x).coef.shape == (0, 2)


@each_estimator
def test_float32_stays_float32(name):
    y, x = simulate(3)
    fit = ESTIMATORS[name](y.astype("f4"), x + 2000)
    assert fit.coef.dtype == fit.cov.dtype == fit.df.dtype == np.float32
    np.testing.assert_allclose(fit.coef[:, 1], ESTIMATORS[name](y, x).coef[:, 1], rtol=2e-3)


@each_estimator
def test_labelled_and_lazy(name):
    pytest.importorskip("dask")
    y, x = simulate(4, series=2)
    cube = xr.DataArray(y.T, dims=("time", "site")).chunk(time=10)
    maps = ESTIMATORS[name](cube, xr.DataArray(x, dims="time"), dim="time").to_xarray()
    assert maps.se.chunks and maps.se.dims == ("site", "term")
    np.testing.assert_allclose(maps.se.compute(), ESTIMATORS[name](y, x).se, rtol=1e-5)


@each_estimator
def test_array_api_code(name):
    xp = pytest.importorskip("array_api_strict")
    y, x = simulate(5, series=2)
    fit = ESTIMATORS[name](*(xp.asarray(a, device=xp.Device("device1")) for a in (y, x)))
    assert fit.se.device == xp.Device("device1")
    np.testing.assert_allclose(fit.se._array, ESTIMATORS[name](y, x).se, rtol=1e-4)


@each_estimator
def test_gradcheck(name):
    torch = pytest.importorskip("torch")
    y, x = simulate(6, series=2, length=21)
    gaps, y = torch.tensor(y * 0), np.nan_to_num(y)

    def outputs(y, x):
        fit = ESTIMATORS[name](y + gaps, x, engine="native")
        return fit.coef, fit.scale, fit.se

    inputs = tuple(torch.tensor(array, requires_grad=True) for array in (y, x))
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, atol=1e-3, fast_mode=True)


@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_are_inverse_variances(name, rng):
    x, spread = rng.normal(size=80), np.exp(rng.normal(size=80))
    y = x + spread * rng.normal(size=(400, 80))
    fit = ESTIMATORS[name](y, x, weights=spread**-2)
    assert fit.coef[:, 1].std() < 0.8 * ESTIMATORS[name](y, x).coef[:, 1].std()
    assert np.median(fit.scale) == pytest.approx(1, abs=0.06)
    # Each error against its own se, which depends on whether the heaviest rows were kept.
    assert np.std((fit.coef[:, 1] - 1) / fit.se[:, 1]) == pytest.approx(1, rel=0.2)


def test_weights_of_zero_leave_out_and_negative_ones_are_refused():
    (y, x), weights = simulate(7), np.arange(30.0) // 5
    table = {"y": y[0], "x": x, "w": weights}
    expected = fit_m(y[0, 5:], x[5:], weights=weights[5:])
    for fit in (fit_m("y ~ x", data=table, weights="w"), fit_m(y[0], x, weights=7 * weights)):
        np.testing.assert_allclose(fit.cov, expected.cov, rtol=1e-6)
        assert fit.count == expected.count
    with pytest.raises(ValueError, match="weights must not be negative"):
        fit_m(y, x, weights=weights - 1)
    with pytest.raises(ValueError, match="each of the 30 observations"):
        fit_m(y, x, weights=weights[1:])


def test_gradient_in_the_weights(rng):
    torch = pytest.importorskip("torch")
    y, x = (torch.tensor(array) for array in simulate(8))
    weights = torch.tensor(rng.uniform(1, 3, 30), requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: fit_m(y, x, weights=w, tol=1e-13).coef, weights)


@pytest.mark.parametrize("name", ["huber auto", "s", "s auto", "mm", "lts"])
@pytest.mark.parametrize("noise", ["normal", "laplace", "standard_t"])
def test_intervals_cover(name, noise, rng):
    """Within three Monte Carlo errors of 95%; bench/family_coverage.py measures it closely."""
    y = getattr(rng, noise)(*[1.5] * (noise == "standard_t"), size=(700, 100))
    low, high = ESTIMATORS[name](y, rng.normal(size=100)).conf_int()[:, 1].T
    assert 0.925 < np.mean((low < 0) & (high > 0)) < 0.975
