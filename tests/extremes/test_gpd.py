import doctest
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from cpu_fallback.maxima import maxima_score
from gpukit import Status, extremes
from gpukit._arrays import to_host
from gpukit.extremes import exponentiality_test, find_peaks, fit_gpd, shape_trend_test
from tests.engines.test_array_api import DEVICE, away

TIME = np.linspace(0, 10, 100)


def pareto(shape, size=100, seed=0):
    return stats.genpareto.rvs(shape, size=size, random_state=np.random.default_rng(seed))


def log_likelihood(y, trend, shape, scale, slope=0.0, time=TIME):
    shape, scale = (
        shape + slope * time * (trend == "shape"),
        scale * np.exp(slope * time * (trend == "scale")),
    )
    inside = 1 + shape * y / scale
    if min(inside.min(), scale.min(), 1 + shape.min()) <= 0:
        return -1e9
    return -np.sum(np.log(scale) + (1 + 1 / shape) * np.log(inside))


def test_ozone_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(Path(__file__).parents[2] / "examples/ozone_trend.py")
    np.testing.assert_allclose(found["flat"].coef, [-0.21211, 0.017868], rtol=5e-5)
    np.testing.assert_allclose(found["fit"].coef, [-0.16419, 0.020861, -0.057532], rtol=5e-5)
    test = found["test"]
    np.testing.assert_allclose([test.statistic, test.pvalue], [17.2382, 3.297e-5], rtol=2e-4)
    np.testing.assert_allclose(found["table_3"], 0.22 + 0.058 * np.arange(10), atol=0.003)
    in_1987 = 0.08 + 0.0209 * (1 - (4742 * 0.001 / 291) ** 0.22) / 0.22
    assert found["curves"]["0.999 quantile"][0, 0] == pytest.approx(in_1987, abs=5e-4)
    assert found["simulated"].pvalue < 0.002


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in extremes.__all__:
        for test in doctest.DocTestFinder().find(getattr(extremes, name)):
            runner.run(test)
    assert runner.tries > 0 and runner.failures == 0


def test_likelihood_is_at_least_scipys():
    y = pareto(np.linspace(-0.4, 0.8, 13)[:, None], (13, 100))
    fit = fit_gpd(y)
    ours = stats.genpareto.logpdf(y, fit.shape[:, None], scale=fit.scale[:, None]).sum(axis=1)
    np.testing.assert_allclose(fit.log_likelihood, ours)
    assert (
        ours >= [stats.genpareto.logpdf(v, *stats.genpareto.fit(v, floc=0)).sum() for v in y]
    ).all()


def test_boundary_means_that_a_fine_grid_has_no_maximum():
    y = pareto(-0.3, (300, 10))
    ratio = np.expm1(np.linspace(-12, 6, 1500))[:, None] / y.max(axis=1)  # shape / scale
    shape = np.log1p(ratio[..., None] * y).mean(axis=2)
    profile = -np.log(shape / ratio) - shape
    crest = (profile[1:-1] > np.maximum(profile[2:], profile[:-2])).any(axis=0)
    status = fit_gpd(y).status
    assert 50 < crest.sum() < 250 and set(status[~crest]) == {Status.BOUNDARY}
    assert np.mean(status[crest] == Status.OK) > 0.98


def test_smooth_through_shape_zero(engine):
    y = np.array([1, 1, 1, 1, 6.0])  # the variance is the squared mean, so the shape is 0
    fit = fit_gpd([y, [1, 1, 1, 1, 6 + 1e-7]], threshold=10, rate=5, engine=engine)
    np.testing.assert_allclose(fit.coef, [[0, 2]] * 2, atol=1e-6)
    np.testing.assert_allclose(fit.se[0], fit.se[1], rtol=1e-5)
    np.testing.assert_allclose(fit.return_level(100), 10 + 2 * np.log(500), rtol=1e-6)


@pytest.mark.parametrize("trend", ["shape", "scale"])
def test_trends_and_errors_against_a_general_optimiser(trend):
    from statsmodels.tools.numdiff import approx_hess

    y = pareto(0.03 * TIME - 0.1)
    fit = fit_gpd(y, time=TIME, trend=trend)

    def cost(theta):
        return -log_likelihood(y, trend, *theta)

    best = optimize.minimize(cost, [0.1, 1, 0.01], method="Nelder-Mead", tol=1e-8)
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-6)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(approx_hess(best.x, cost)), rtol=2e-3)
    test = getattr(extremes, f"{trend}_trend_test")(y, TIME)
    assert test.statistic == pytest.approx(-2 * (best.fun + fit_gpd(y).log_likelihood))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    law = stats.genpareto(fit.shape_at(7), scale=fit.scale_at(7))
    np.testing.assert_allclose(fit.quantile([0.5, 0.99], 7), law.ppf([0.5, 0.99]))
    np.testing.assert_allclose(fit.tail_probability([1, 3], 7, share=0.1), 0.1 * law.sf([1, 3]))


@pytest.mark.parametrize("trend", ["none", "shape", "scale"])
def test_profile_bounds_lie_on_the_likelihood_contour(trend):
    y = pareto(-0.3, seed=3)
    fit = fit_gpd(y, time=TIME, trend=trend, origin=8, rate=2)

    def drop(excess, depth):
        def cost(x):
            scale = excess * x[0] / np.expm1(x[0] * depth)
            return -log_likelihood(y, trend, x[0], scale, x[1] / 10, TIME - 8)

        starts = [(a, b) for a in np.linspace(-0.6, -0.05, 12) for b in np.linspace(-0.4, 0.4, 9)]
        best = optimize.minimize(cost, min(starts, key=cost), method="Nelder-Mead", tol=1e-5)
        return 2 * (fit.log_likelihood + best.fun)

    options = {"interval": "profile", "level": 0.9}
    ends = [(z, np.log(100)) for z in fit.return_level(50, 8, **options)[1:]]
    ends += [(2, -np.log(p)) for p in fit.tail_probability(2, 8, **options)[1:]]
    ends += [(fit.end_point(8, **options)[2], np.inf)]
    np.testing.assert_allclose([drop(*end) for end in ends], stats.chi2.ppf(0.9, 1), atol=0.01)


def test_intervals_cover():
    fit, truth = fit_gpd(pareto(0.1, (600, 100)), rate=1), stats.genpareto.isf(0.02, 0.1)
    _, lower, upper = fit.return_level(50, interval="profile").T
    assert 0.92 < np.mean((lower < truth) & (truth < upper)) < 0.975
    _, lower, upper = fit.return_level(50, interval="bootstrap", replicates=39, level=0.8).T
    assert 0.72 < np.mean((lower < truth) & (truth < upper)) < 0.84
    fit = fit_gpd(pareto(-0.2, 3000), rate=1)
    for ask in (partial(fit.return_level, 50), partial(fit.tail_probability, 3), fit.end_point):
        profile, simulated = (
            ask(interval=kind, replicates=299) for kind in ("profile", "bootstrap")
        )
        assert np.abs(profile - simulated).max() < 0.25 * np.ptp(profile)


def test_beyond_the_model():
    bounded, heavy = fit_gpd(pareto(-0.6), threshold=5, rate=2), fit_gpd(pareto(0.8))
    assert np.isnan([bounded.return_level(0.1), bounded.tail_probability(4)]).all()
    assert bounded.tail_probability(99, interval="profile").tolist() == [0, 0, 0]
    assert bounded.end_point() == pytest.approx(5 - bounded.scale / bounded.shape)
    assert np.isfinite(bounded.end_point(interval="profile")).all()
    assert heavy.end_point(interval="profile").tolist() == [np.inf] * 3


def test_bad_series_get_a_status_and_disturb_no_other(engine):
    y = np.full((8, 100), np.nan)
    y[0], y[2, :2], y[3, :4], y[4], y[5] = (
        pareto(0.1),
        [1, 2],
        [0.9, 0.95, 0.99, 1],
        3,
        pareto(0) - 1,
    )
    y[6], y[7, ::2] = 0, pareto(0.2, 50)
    expected = ["OK", "TOO_FEW", "TOO_FEW", "BOUNDARY", "CONSTANT", "INVALID", "CONSTANT", "OK"]
    for trend in ("none", "shape", "scale") if engine == "native" else ("shape",):
        fit = fit_gpd(y, time=TIME, trend=trend, rate=1, engine=engine)
        assert [Status(code).name for code in fit.status] == expected
        levels = fit.return_level(10, 5, interval="profile")
        assert np.isnan(levels[1:7]).all() and np.isnan(fit.coef[1:7]).all()
        assert np.isnan([fit.shape_slope[1:7], fit.log_scale_slope[1:7]]).all()
        alone = fit_gpd(y[7, ::2], time=TIME[::2], trend=trend, rate=1)
        np.testing.assert_allclose(fit.cov[7], alone.cov, rtol=1e-5)
        np.testing.assert_allclose(levels[7], alone.return_level(10, 5, interval="profile"), 1e-4)
    options = {"replicates": 19, "memory": "300kB", "engine": engine}
    test = shape_trend_test(y, TIME, method="bootstrap", **options)
    assert np.isnan(test.pvalue[1:7]).all()
    whole = shape_trend_test(y, TIME, method="bootstrap", replicates=19)
    np.testing.assert_allclose(test.pvalue, whole.pvalue)
    found = exponentiality_test(y, splits=5, **options)
    np.testing.assert_allclose(found.pvalue, exponentiality_test(y, splits=5, replicates=19).pvalue)
    assert np.isnan(found.pvalue[1:7]).all()


def test_no_excesses_and_one_time():
    assert fit_gpd([]).status == shape_trend_test([], []).status == Status.TOO_FEW
    assert fit_gpd([], time=np.array([], "datetime64[D]")).status == Status.TOO_FEW
    assert exponentiality_test([]).status == Status.TOO_FEW
    assert fit_gpd(np.empty((0, 9)), rate=1).return_level([5, 9], interval="profile").shape == (
        0,
        2,
        3,
    )
    assert fit_gpd(pareto(0), time=np.ones(100)).status == Status.SINGULAR


@given(st.integers(0, 99), st.floats(-8, 8), st.floats(-3, 6), st.sampled_from(["shape", "scale"]))
def test_units_and_order_change_nothing(seed, digits, time_digits, trend):
    y, order = pareto(0.1, seed=seed), np.random.default_rng(seed).permutation(100)
    unit, step = 10**digits, 10**time_digits
    plain = fit_gpd(y, time=TIME, trend=trend)
    moved = fit_gpd(
        unit * y[order], time=step * (TIME[order] + 1990), trend=trend, origin=1990 * step
    )
    np.testing.assert_allclose(moved.coef / [1, unit, 1 / step], plain.coef, atol=1e-6)
    np.testing.assert_allclose(moved.se / [1, unit, 1 / step], plain.se, rtol=1e-5)


def test_dates_and_times_of_each_series(rng):
    y, days = pareto(0.1, (3, 100)), rng.integers(9000, size=(3, 100))
    dated = fit_gpd(y, time=days.astype("datetime64[D]"))
    for k, unit in enumerate(("D", "s", "ns")):
        alone = fit_gpd(y[k], time=days[k].astype("datetime64[D]").astype(f"datetime64[{unit}]"))
        assert alone.quantile(0.9, "1980-05-01") == pytest.approx(
            dated.quantile(0.9, "1980-05-01")[k]
        )
    np.testing.assert_allclose(
        fit_gpd(y.T, time=days.T / 365.25, axis=0).shape_slope, dated.shape_slope
    )


def test_trend_test_size_and_sides():
    y = pareto(-0.2, (1000, 100))
    simulated = shape_trend_test(y, TIME, method="bootstrap", replicates=19)
    assert 0.03 < np.mean(simulated.pvalue <= 0.05) < 0.07
    rising = pareto(0.12 * TIME - 0.4, seed=1)
    two, up, down = (
        shape_trend_test(rising, TIME, alternative=side).pvalue
        for side in ("two-sided", "increasing", "decreasing")
    )
    assert up < 0.01 and up == pytest.approx(two / 2) and down == pytest.approx(1 - up)
    options = {"method": "bootstrap", "replicates": 99}
    assert shape_trend_test(rising, TIME, alternative="decreasing", **options).pvalue > 0.9


def test_a_trend_that_reaches_the_edge_is_still_tested():
    y = pareto(1 - 0.25 * TIME)
    test = shape_trend_test(y, TIME)
    assert fit_gpd(y, time=TIME).status == test.status == Status.BOUNDARY
    assert test.pvalue < 1e-4 and test.slope < 0


def test_maxima_score_is_the_mann_whitney_count(rng):
    y, split = rng.integers(1, 9, size=60), rng.permutation(60)
    u, v, w, *others = y[split].reshape(6, 10)
    for summed, left in ((True, 6 * u + 3 * v + 2 * w), (False, 6 * np.maximum(u, v) + 2 * w)):
        expected = stats.mannwhitneyu(left, 6 * np.max(others, axis=0)).statistic
        assert maxima_score(y[None] / 70, split[None], summed=summed) == expected


@pytest.mark.parametrize("method", ["split", "averaged", "anderson-darling"])
def test_exponentiality_size_and_power(method, rng):
    y = np.array([5 * rng.exponential(size=(4000, 96)), rng.uniform(size=(4000, 96))])
    size, power = np.mean(exponentiality_test(y, method=method, splits=40).pvalue <= 0.05, axis=1)
    assert 0.04 <= size <= 0.06 and power > (0.15 if method == "split" else 0.95)


def test_exponentiality_seeds_and_peer(rng):
    y = rng.weibull(1.2, 120)
    one, many = (
        [
            float(exponentiality_test(y, method=method, replicates=1, seed=seed).statistic)
            for seed in range(8)
        ]
        for method in ("split", "averaged")
    )
    assert 0 < np.std(many) < np.std(one) / 8
    assert exponentiality_test(y, method="split", seed=3).statistic == one[3]
    z = stats.expon.cdf(np.sort(y), scale=y.mean())
    expected = -120 - np.mean(np.arange(1, 240, 2) * np.log(z * (1 - z[::-1])))
    assert exponentiality_test(y, method="anderson-darling").statistic == pytest.approx(expected)
    with pytest.raises(ValueError, match="at most 2,000"):
        exponentiality_test(rng.exponential(size=2001))


def everything(cube, time):
    peaks = find_peaks(cube, time, quantile=0.7, run=1)
    fit = fit_gpd(peaks, trend="scale")
    return [
        fit.se,
        fit.return_level(50, [0, 300], interval="profile"),
        fit.tail_probability(3, 9, interval="bootstrap", replicates=9),
        shape_trend_test(peaks, method="bootstrap", replicates=9).pvalue,
        exponentiality_test(peaks, splits=2, replicates=9).pvalue,
        exponentiality_test(peaks, method="anderson-darling", replicates=9).statistic,
    ]


@pytest.mark.parametrize(
    "kind", ["strict", "torch", "lazy", pytest.param("cupy", marks=pytest.mark.gpu)]
)
def test_other_arrays(kind):
    cube, time = pareto(0.1, (300, 2)).astype(np.float32), np.arange(300)
    if kind == "lazy":
        pytest.importorskip("dask")
        given = xr.DataArray(cube, dims=("time", "site")).chunk(time=50, site=1)
    else:
        given = away(cube) if kind == "strict" else pytest.importorskip(kind).asarray(cube)
    for found, expected in zip(everything(given, time), everything(cube, time), strict=True):
        assert type(found) is type(given) and found.dtype == given.dtype
        assert found.chunks if kind == "lazy" else kind != "strict" or found.device == DEVICE
        np.testing.assert_allclose(to_host(found), expected, rtol=1e-3, equal_nan=False)


def test_labels_summaries_and_figures():
    time = np.arange("2000", "2002", dtype="datetime64[D]").astype("datetime64[ns]")
    cube = xr.DataArray(
        pareto(0, (731, 2)), {"time": time, "site": ["a", "b"]}, attrs={"units": "mm"}
    )
    peaks = cube.gpukit.find_peaks(quantile=0.8)
    fit = fit_gpd(peaks, trend="shape")
    levels = fit.return_level(10, ["2000-06-01", "2001-06-01"], interval="profile")
    assert levels.dims == ("site", "time", "bound") and levels.units == "mm"
    assert fit.to_xarray().shape_slope.units == "year-1" and "OK 2" in fit.summary()
    np.testing.assert_allclose(fit.quantile(0.801, "2001"), peaks.threshold, atol=0.01)
    assert "slope" in shape_trend_test(peaks.excess).summary()
    assert len(fit.plot(1).axes) == 3 and fit.plot().axes and fit_gpd([1, 1, 1]).plot().axes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: fit_gpd(y, trend="shape"), "needs time"),
        (lambda y: fit_gpd(y, time=TIME[1:]), "99 values"),
        (lambda y: fit_gpd(y, rate=0), "rate must be"),
        (lambda y: fit_gpd(y).return_level(10), "peaks per year"),
        (lambda y: fit_gpd(y).quantile(99), "from 0 to 1"),
        (lambda y: fit_gpd(y, time=TIME).end_point(), "give the time"),
        (lambda y: fit_gpd(y, time=TIME).end_point("2020-01-01"), "must hold numbers"),
        (lambda y: fit_gpd(y, time=TIME).quantile([0.5, 0.9], [1, 2, 3]), "pair up"),
        (lambda y: shape_trend_test(find_peaks(y, threshold=1), TIME), "their own times"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(pareto(0.1))


def test_conf_int():
    y = np.stack([pareto(0.1), np.ones(100)])
    fit = fit_gpd(y, time=TIME)
    expected = np.stack(stats.norm.interval(0.9, fit.coef, fit.se), axis=-1)
    np.testing.assert_allclose(fit.conf_int(0.9), expected)
    np.testing.assert_allclose(fit_gpd(y[0], time=TIME).conf_int(0.9), expected[0])
    lazy = fit_gpd(xr.DataArray(y, dims=("site", "time")).chunk(site=1), time=TIME).conf_int(0.9)
    assert lazy.dims == ("site", "term", "bound") and lazy.chunks
    np.testing.assert_allclose(lazy, expected)
