import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, signal, stats
from statsmodels.regression.linear_model import yule_walker
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa import stattools
from statsmodels.tsa.ar_model import AutoReg, ar_select_order
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.vector_ar.var_model import VAR

from gpukit import Status
from gpukit import timeseries as ts
from gpukit._arrays import to_host

METHODS = ["least-squares", "yule-walker", "ml"]
COEF = np.array([0.6, -0.3])
MATRICES = np.array([[[0.5, 0.2], [-0.3, 0.4]], [[-0.2, 0.0], [0.1, 0.2]]])


def series(rng, *shape, coef=COEF):
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 50))
    return 5 + signal.lfilter([1], [1, *-np.asarray(coef)], noise)[..., 50:]


def vectors(rng, n, *batch):
    y = np.array([[1, 0], [2, 3]]) @ rng.normal(size=(*batch, 2, n + 50))
    for t in range(2, n + 50):
        y[..., t] += y[..., t - 1] @ MATRICES[0].T + y[..., t - 2] @ MATRICES[1].T + (1, -2)
    return y[..., 50:]


def test_least_squares_is_statsmodels(rng):
    y = series(rng, 120)
    fit, peer = ts.fit_ar(y, order=3), AutoReg(y, 3).fit()
    assert_allclose([fit.intercept, *fit.coef], peer.params)
    # AutoReg divides the sum of squares by the count, not by the degrees of freedom.
    assert_allclose(fit.cov * fit.df / fit.count, peer.cov_params()[1:, 1:])
    assert_allclose(fit.log_likelihood, peer.llf)
    assert_allclose(fit.residuals()[3:], peer.resid)
    assert_allclose(fit.predict(4), peer.forecast(4))
    assert_allclose(fit.spectral_radius(), 1 / np.abs(peer.roots).min())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_yule_walker_is_statsmodels(rng):
    y = series(rng, 120)
    fit, (coef, sigma) = ts.fit_ar(y, order=3, method="yule-walker"), yule_walker(y, 3, "mle")
    assert_allclose([*fit.coef, fit.variance], [*coef, sigma**2])
    assert_allclose(fit.intercept, y.mean() * (1 - coef.sum()))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("coef", [COEF, [1.6, -0.62]])
def test_ml_is_statsmodels(rng, coef):
    y = series(rng, 60, coef=coef)
    fit, peer = ts.fit_ar(y, order=2, method="ml"), ARIMA(y, order=(2, 0, 0)).fit()
    ours = np.array([fit.intercept / (1 - fit.coef.sum()), *fit.coef, fit.variance])
    assert_allclose(fit.log_likelihood, peer.model.loglike(ours))
    assert fit.log_likelihood >= peer.llf - 1e-8
    assert_allclose(fit.coef, peer.arparams, atol=1e-3)


def test_ml_keeps_explosive_series_stationary(rng):
    y = signal.lfilter([1], [1, -1.05], rng.normal(size=(30, 60)))
    fit = ts.fit_ar(y, order=2, method="ml")
    assert (fit.status == Status.OK).all() and (fit.spectral_radius() < 1).all()
    assert (ts.fit_ar(y, order=2).spectral_radius() > 1).mean() > 0.5


def test_var_is_statsmodels(rng):
    y = vectors(rng, 150)
    fit, peer = ts.fit_var(y, order=2), VAR(y.T).fit(2)
    assert_allclose(fit.coef, peer.coefs)
    assert_allclose(fit.se, peer.stderr[1:].reshape(2, 2, 2).transpose(0, 2, 1))
    assert_allclose(fit.intercept, peer.intercept)
    assert_allclose(fit.noise_cov, peer.sigma_u)
    assert_allclose(fit.log_likelihood, peer.llf)
    assert_allclose(fit.predict(3).T, peer.forecast(y.T[-2:], 3))
    test = ts.hosking(fit.residuals(), lags=8, order=2)
    theirs = peer.test_whiteness(8, adjusted=True)
    assert_allclose([test.statistic, test.pvalue], [theirs.test_statistic, theirs.pvalue])
    for criterion, scores in VAR(y.T).select_order(4).ics.items():
        if criterion != "fpe":
            assert_allclose(ts.select_var_order(y, max_order=4, criterion=criterion).score, scores)


def test_var_yule_walker_solves_its_equations(rng):
    y = vectors(rng, 80)
    centred = y - y.mean(axis=1, keepdims=True)
    c = [centred[:, h:] @ centred[:, : 80 - h].T / 80 for h in range(3)]
    first, second = ts.fit_var(y, order=2, method="yule-walker").coef
    assert_allclose([first @ c[0] + second @ c[1].T, first @ c[1] + second @ c[0]], c[1:])
    sd = y.std(axis=1)
    assert_allclose(ts.cross_correlation(y, lags=2).correlation, c / np.outer(sd, sd))


def test_var_ml_maximises_the_joint_density(rng):
    y = vectors(rng, 30)
    fit = ts.fit_var(y, order=2, method="ml")

    def density(point):
        coef, root = np.hstack(point[2:10].reshape(2, 2, 2)), point[10:].reshape(2, 2)
        step, noise = np.vstack([coef, np.eye(2, 4)]), root @ root.T
        start = linalg.solve_discrete_lyapunov(step, linalg.block_diag(noise, 0, 0))
        z = y.T - point[:2]
        errors = z[2:] - np.hstack([z[1:-1], z[:-2]]) @ coef.T
        first = stats.multivariate_normal.logpdf(np.r_[z[1], z[0]], cov=start)
        return first + stats.multivariate_normal.logpdf(errors, cov=noise).sum()

    mean = np.linalg.solve(np.eye(2) - fit.coef.sum(axis=0), fit.intercept)
    point = np.r_[mean, fit.coef.ravel(), np.linalg.cholesky(fit.noise_cov).ravel()]
    assert_allclose(fit.log_likelihood, density(point))
    assert np.abs(optimize.approx_fprime(point, density, 1e-7)).max() < 1e-3


def test_correlations_tests_and_orders_are_statsmodels(rng):
    y = series(rng, 200)
    found = ts.autocorrelation(y, lags=8)
    assert_allclose(found.acf, stattools.acf(y, nlags=8))
    assert_allclose(found.pacf, stattools.pacf(y, 8, "ywm"))
    test = ts.ljung_box(y, lags=9, order=2)
    assert_allclose([test.statistic, test.pvalue], acorr_ljungbox(y, [9], model_df=2).iloc[0])
    for criterion in ("aic", "bic", "hqic"):
        chosen = ts.select_ar_order(y, max_order=6, criterion=criterion).order
        assert chosen == len(ar_select_order(y, 6, criterion).ar_lags)


@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover(rng, method):
    fits = ts.fit_ar(series(rng, 1500, 150), order=2, method=method), COEF
    for fit, truth in (
        fits,
        (ts.fit_var(vectors(rng, 200, 250), order=2, method=method), MATRICES),
    ):
        low, high = np.moveaxis(fit.conf_int(), -1, 0)
        assert 0.93 < np.mean((low < truth) & (truth < high)) < 0.97


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_tests_hold_their_level(rng, gaps):
    noise = np.where(rng.random((2000, 1, 200)) < gaps, np.nan, rng.normal(size=(2000, 2, 200)))
    for test in (ts.ljung_box, ts.hosking):
        assert 0.035 < np.mean(test(noise, lags=6).pvalue < 0.05) < 0.065


@pytest.mark.parametrize("method", METHODS)
def test_gaps(rng, method):
    y = series(rng, 4000)
    padded = np.r_[np.nan, np.inf, y, np.nan]
    whole, fit = (ts.fit_ar(values, order=2, method=method) for values in (y, padded))
    assert_allclose([*fit.coef, *fit.se], [*whole.coef, *whole.se])
    y[rng.random(y.size) < 0.3] = np.nan
    assert_allclose(ts.fit_ar(y, order=2, method=method).coef, COEF, atol=0.07)


@pytest.mark.parametrize("method", METHODS)
def test_bad_series_get_a_status_and_disturb_nothing(rng, method):
    y = series(rng, 6, 40)
    y[1], y[2], y[3, 4:], y[4], y[5] = np.nan, 0.1, np.nan, np.sin(np.arange(40)), np.arange(40)
    fit = ts.fit_ar(y, order=2, method=method)
    expected = ["OK", "TOO_FEW", "CONSTANT", "TOO_FEW", "EXACT_FIT", "SINGULAR"]
    if method == "yule-walker":  # its taper hides exact relations
        expected[4:] = ["OK", "OK"]
    assert [Status(code).name for code in fit.status] == expected
    assert np.isnan(fit.coef[1:4]).all() and np.isnan(fit.se[fit.status != 0]).all()
    assert_allclose(fit.coef[0], ts.fit_ar(y[0], order=2, method=method).coef)
    assert_array_equal(ts.select_ar_order(y[1:], max_order=2).order, -1)
    assert np.isnan(ts.ljung_box(y[1:3]).pvalue).all()
    assert ts.fit_var(y[[0, 0]], method=method).status == Status.SINGULAR
    assert ts.fit_ar(y[:0], method=method).coef.shape == (0, 1)


@given(st.sampled_from(METHODS), st.integers(-30, 30), st.floats(-1e5, 1e5))
def test_units(method, power, shift):
    y, scale = vectors(np.random.default_rng(1), 40), np.array([[10.0**power], [-1]])
    plain, moved = (ts.fit_var(values, method=method) for values in (y, scale * (y + shift)))
    assert_allclose(moved.coef / scale * scale.T, plain.coef, atol=1e-5)
    assert_allclose(moved.residuals() / scale, plain.residuals(), atol=1e-4)


def test_detrend(rng):
    years, y = np.sort(rng.uniform(1990, 2020, 50)), rng.normal(size=(50, 3))
    y[3:9, 0], y[2:, 2] = np.nan, np.nan
    found = ts.detrend(y + (years**2)[:, None], years, degree=2, axis=0)
    known = ~np.isnan(y[:, 0])
    trend = np.polynomial.Polynomial.fit(years[known], y[known, 0], 2)
    assert_allclose(found[:, 0], y[:, 0] - trend(years), atol=1e-7)
    assert np.isnan(found[:, 2]).all()
    assert_allclose(ts.detrend(y[:, 1]), signal.detrend(y[:, 1]))
    assert not ts.detrend([0.1 * np.arange(50) + 7, np.full(50, 0.1)]).any()
    sites = rng.random((50, 2))
    assert_allclose(ts.detrend(np.prod(sites, axis=1), sites + 1e6, degree=2), 0, atol=1e-8)


CALLS = [
    *(lambda y, m=m, **k: ts.fit_ar(y, order=2, method=m, **k).se for m in METHODS),
    *(lambda y, m=m, **k: ts.fit_var(y, method=m, **k).conf_int() for m in METHODS),
    lambda y, **k: ts.fit_var(y, **k).residuals(),
    lambda y, **k: ts.fit_ar(y, order=2, **k).predict(2),
    lambda y, **k: ts.fit_var(y, **k).spectral_radius(),
    lambda y, **k: ts.autocorrelation(y, lags=3, **k).pacf,
    lambda y, **k: ts.hosking(y, lags=3, **k).pvalue,
    lambda y, **k: ts.select_ar_order(y, max_order=3, **k).score,
    ts.detrend,
]


def test_engines_agree(rng, engine):
    y = vectors(rng, 40, 3)
    for call in CALLS:
        found = call(y.astype("float32"), engine=engine)
        assert found.dtype == "float32"
        assert_allclose(found, call(y, engine="numpy"), atol=1e-4)


@pytest.mark.parametrize("library", ["array_api_strict", "torch", "dask.array"])
def test_other_arrays(rng, library):
    xp, y = pytest.importorskip(library), vectors(rng, 40, 3)
    place = {"array_api_strict": lambda: {"device": xp.Device("device1")}, "torch": dict}
    away = xp.asarray(y, **place.get(library, lambda: {"chunks": 2})())
    for call in CALLS:
        found = call(away)
        assert type(found) is type(away)
        assert_allclose(to_host(found), call(y), atol=1e-6)


def test_labels(rng):
    y = vectors(rng, 40, 3)
    coords = {"band": ["red", "nir"], "t": np.arange(40), "plot": [7, 8, 9]}
    cube = xr.DataArray(y, coords, ("plot", "band", "t")).transpose("t", ...)
    fit = cube.gpukit.fit_var(dim="t")
    assert fit.coef.sel(plot=8, lag=1, variable="red", other_variable="nir") == pytest.approx(
        ts.fit_var(y[1]).coef[0, 0, 1]
    )
    assert fit.residuals().dims == ("plot", "variable", "t")
    assert ts.fit_ar(cube, dim="t").to_xarray().coef.dims == ("plot", "band", "lag")
    assert ts.detrend(cube, dim="t").dims == cube.dims
    table = pd.DataFrame(y[0].T, columns=["red", "nir"])
    assert "red on nir, lag 1" in ts.fit_var(table, axis=0).summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: ts.fit_ar(y, order=40), "less than the 40 times"),
        (lambda y: ts.fit_ar(y, order=0), "at least 1"),
        (lambda y: ts.fit_ar(y, method="burg"), "one of"),
        (lambda y: ts.fit_var(y.T), "axis=0"),
        (lambda y: ts.fit_var(y[0]), "variables, n"),
        (lambda y: ts.fit_var(np.ones((40, 99)), method="ml"), "up to 1,000"),
        (lambda y: ts.ljung_box(y, lags=2, order=2), "more than the order"),
        (lambda y: ts.detrend(y, np.arange(5)), r"\(40,\)"),
    ],
)
def test_refusals(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(vectors(rng, 40))


def test_plots(rng):
    y = vectors(rng, 40)
    assert len(ts.fit_ar(y, order=2).plot().axes) == 2
    assert "residuals" in ts.fit_ar(y).plot(1).axes[1].get_ylabel()
    assert ts.fit_var(y).plot().axes[0].get_title() == "lag 1"
    assert len(ts.autocorrelation(y[0], lags=5).plot().axes) == 2
