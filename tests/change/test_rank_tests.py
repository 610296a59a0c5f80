"""Pettitt, Mann-Kendall and Theil-Sen."""

import doctest
import itertools
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from gpukit import Status, mann_kendall, pettitt, trend
from gpukit._arrays import to_host
from gpukit._time import as_times, season_numbers
from tests.samples import CUBE, read_raster, write_cube

theil_sen = partial(trend, method="theil-sen")
TESTS = {
    "pettitt": pettitt,
    "theil-sen": theil_sen,
    "theil-sen, harmonics": partial(theil_sen, harmonics=1),
    "hamed-rao": partial(mann_kendall, correction="hamed-rao"),
    "prewhiten": partial(mann_kendall, correction="trend-free-prewhiten"),
    "hirsch-slack": partial(mann_kendall, seasons=4, correction="hirsch-slack"),
}
every_test = pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
QUARTERS = np.arange("2000-01", "2010-01", 3, dtype="datetime64[M]").astype("datetime64[s]")


def series(dates=48, count=8, gaps=0.0, seed=0):
    """Autocorrelated columns with a trend. Every other one has ties."""
    rng = np.random.default_rng(seed)
    y = signal.lfilter([1], [1, -0.5], rng.normal(size=(dates, count)), axis=0)
    y += 0.02 * np.arange(dates)[:, None]
    y[:, ::2] = (2 * y[:, ::2]).round()
    return np.where(rng.random(y.shape) < gaps, np.nan, y)


def assert_same(found, expected, rtol=1e-9):
    for name, values in expected._arrays().items():
        ours = found._arrays()[name]
        np.testing.assert_allclose(to_host(ours), values, rtol=rtol, atol=rtol / 10, err_msg=name)


def test_pettitt_equals_pyhomogeneity(engine):
    peer = pytest.importorskip("pyhomogeneity")
    y = series(gaps=0.2)
    found = pettitt(y, engine=engine)
    for k, column in enumerate(y.T):
        expected = peer.pettitt_test(column, sim=None)
        assert (found.statistic[k], found.index[k]) == (expected.U, expected.cp - 1)
        n, (before, after) = found.count[k], np.split(column, [expected.cp])
        textbook = 2 * np.exp(-6 * expected.U**2 / (n**3 + n**2))
        assert found.pvalue[k] == pytest.approx(min(textbook, 1))
        assert found.shift[k] == pytest.approx(np.nanmedian(after) - np.nanmedian(before))
        assert found.index_after[k] == expected.cp + np.isfinite(after).argmax()


def test_pettitt_never_splits_equal_times_and_indexes_the_callers_order(engine):
    time = np.array([5, 3, np.nan, 1, 3, 2, 4])
    found = pettitt([9, 0, 50, 1, 8, 2, 7], time, engine=engine)
    assert (found.index, found.index_after, found.count) == (4, 6, 6)
    assert (found.date, found.statistic, found.shift) == (3, 6, 6.5)


@pytest.mark.parametrize(
    ("options", "name", "peer_options", "gaps"),
    [
        ({}, "original_test", {}, 0.2),
        ({"seasons": 5}, "seasonal_test", {"period": 5}, 0.2),
        ({"correction": "hamed-rao"}, "hamed_rao_modification_test", {}, 0),
        ({"correction": "hamed-rao", "lags": 3}, "hamed_rao_modification_test", {"lag": 3}, 0),
        ({"correction": "yue-wang"}, "yue_wang_modification_test", {}, 0),
        ({"correction": "yue-wang", "lags": 1}, "yue_wang_modification_test", {"lag": 1}, 0),
        ({"correction": "prewhiten"}, "pre_whitening_modification_test", {}, 0.2),
        (
            {"correction": "trend-free-prewhiten"},
            "trend_free_pre_whitening_modification_test",
            {},
            0,
        ),
        (
            {"seasons": 5, "correction": "hirsch-slack"},
            "correlated_seasonal_test",
            {"period": 5},
            0,
        ),
    ],
)
def test_mann_kendall_equals_pymannkendall(engine, options, name, peer_options, gaps):
    peer = getattr(pytest.importorskip("pymannkendall"), name)
    y = series(50, gaps=gaps)  # an odd number of pairs, so the median pair ties when detrended
    found = mann_kendall(y, engine=engine, **options)
    expected = [peer(column, **peer_options) for column in y.T]
    names = {"statistic": "s", "variance": "var_s", "z": "z", "pvalue": "p", "tau": "Tau"}
    for ours, theirs in (names | {"slope": "slope"}).items():
        wanted = [getattr(each, theirs) for each in expected]
        np.testing.assert_allclose(getattr(found, ours), wanted, 1e-9, 1e-14, err_msg=ours)


def test_variance_with_tied_times_and_seasons_is_that_of_all_orders(engine):
    time, values = [0, 0, 1, 1, 1, 2], [1, 1, 1, 2, 3, 3]
    orders = np.array(list(itertools.permutations(values)), float).T
    found = mann_kendall(orders, time, engine=engine)
    np.testing.assert_allclose(found.variance, found.statistic.var())
    twice = mann_kendall(values * 2, np.append(time, np.add(time, 0.5)), seasons=2, engine=engine)
    assert twice.variance == pytest.approx(2 * found.statistic.var())


def test_a_negative_variance_is_a_status(engine):
    y = np.random.default_rng(1).normal(size=(13, 400))
    found = mann_kendall(np.diff(y, 3, axis=0), correction="hamed-rao", lags=1, engine=engine)
    negative = found.status == Status.BOUNDARY
    assert 0 < negative.sum() < 400
    assert np.array_equal(np.isnan(found.pvalue), negative) and np.isfinite(found.statistic).all()


@pytest.mark.parametrize("kind", ["even", "uneven", "tied"])
def test_theil_sen_equals_scipy(engine, rng, kind):
    y, time = series(150, 10, gaps=0.2), rng.permutation(150).astype(float)
    time = {"even": time, "uneven": time**2 / 8, "tied": time // 4}[kind]
    y[:, 1], y[:, 3] = y[:, 1] > 2, np.exp(6 * y[:, 3])
    fit = theil_sen(y, time, engine=engine)
    wide = fit.conf_int(0.99)[:, 1]
    for k, column in enumerate(y.T):
        values, t = column[column == column], time[column == column] - fit.origin
        slope, level, *interval = stats.theilslopes(values, t, method="joint")
        assert [fit.slope[k], fit.slope_low[k], fit.slope_high[k]] == [slope, *interval]
        assert fit.coef[k, 0] == pytest.approx(level, abs=1e-12)
        assert tuple(wide[k]) == stats.theilslopes(values, t, alpha=0.99)[2:]
    np.testing.assert_allclose(fit.pvalue, mann_kendall(y, time).pvalue, rtol=1e-12)
    assert_same(theil_sen(y, time, engine=engine, memory="100kB"), fit, rtol=1e-14)


@given(
    st.lists(st.sampled_from([0, 1, 2, 0.1, -1e9, 1e-30, np.nan]), min_size=3, max_size=90),
    st.integers(0, 99),
    st.sampled_from(["f4", "f8"]),
)
def test_the_search_for_slopes_is_exact_on_awkward_values(values, seed, width):
    rng = np.random.default_rng(seed)
    y = np.array([rng.choice(values, 90) for _ in range(5)], width).T
    y[:, 0] += np.arange(90) / 3
    time = rng.integers(0, 200, 90)
    fit, defined = theil_sen(y, time), theil_sen(y, time, engine="numpy")
    for name in ("slope", "slope_low", "slope_high"):
        np.testing.assert_array_equal(getattr(fit, name), getattr(defined, name))


def test_theil_sen_with_uneven_shuffled_and_blank_times(engine):
    time = np.array([10, 0, 11, np.nan, 2, 1])
    fit = theil_sen(np.nan_to_num(2 * time, nan=99), time, engine=engine)
    assert (fit.slope, fit.count, fit.status) == (2, 5, Status.EXACT_FIT)
    assert fit.predict([3])[0] == 6 and np.isnan(fit.slope_se)


def test_times_that_float32_cannot_part(rng):
    time = np.repeat(np.arange(1.0, 20), 2) + np.tile([0, 1e-8], 19)
    y = rng.normal(size=38).astype("f4")
    assert theil_sen(y, time).slope == np.float32(stats.theilslopes(y, time).slope)


@pytest.mark.parametrize("harmonics", [0, 2])
def test_intervals_cover_and_pvalues_hold_their_level(rng, harmonics):
    time = np.sort(rng.uniform(0, 8, 40))
    y = rng.normal(size=(40, 6000)) + harmonics * np.sin(2 * np.pi * time)[:, None]
    y[rng.random(y.shape) < 0.2] = np.nan
    fit = theil_sen(y, time, harmonics=harmonics)
    low, high = fit.conf_int().T
    truth = np.array([0, 0, 0, harmonics, 0, 0][: len(low)])[:, None]
    covered = np.mean((low <= truth) & (truth <= high), axis=1)
    assert ((covered > 0.925) & (covered < 0.975)).all(), covered
    assert 0.035 < np.mean(fit.pvalue < 0.05) < 0.062
    # Pettitt's approximation is conservative in series as short as these.
    assert 0.005 < np.mean(pettitt(y, time, harmonics=harmonics).pvalue < 0.05) < 0.05


@pytest.mark.parametrize("width", ["f4", "f8"])
def test_rounding_left_by_the_season_is_not_a_change(engine, width):
    time = np.arange(60) / 7.3
    y = np.column_stack([np.full(60, 0.7), 0.3 + np.sin(2 * np.pi * time)]).astype(width)
    for test in (pettitt, mann_kendall):
        found = test(y, time, harmonics=1, engine=engine)
        assert (found.status == Status.CONSTANT).all() and (found.pvalue == 1).all()


def test_each_bad_series_has_its_status(engine, rng):
    time, y = np.array([0, 0, 0, *range(1, 10)]), np.full((12, 6), np.nan)
    y[:, 0], y[3:5, 2], y[:, 3] = rng.normal(size=12), 1, 7
    y[:3, 4], y[4:8, 5] = [1, 2, 4], [1, 4, 2, 7]
    common = [Status.OK, Status.TOO_FEW, Status.TOO_FEW]
    for test in (pettitt, mann_kendall):
        found = test(y, time, engine=engine)
        assert list(found.status) == [*common, Status.CONSTANT, Status.SINGULAR, Status.OK]
        assert list(np.isnan(found.pvalue)) == [False, True, True, False, True, False]
    assert list(pettitt(y, time, engine=engine).index[1:5]) == [-1] * 4
    fit = theil_sen(y, time, engine=engine)
    assert list(fit.status) == [*common, Status.EXACT_FIT, Status.SINGULAR, Status.BOUNDARY]
    assert list(np.isnan(fit.slope)) == [False, True, True, False, True, False]
    few = pettitt(y, time / 4.4, harmonics=1, engine=engine)
    assert few.status[5] == Status.TOO_FEW and few.count[5] == 4 and np.isnan(few.statistic[5])


@given(st.integers(0, 99), st.sampled_from([2.0**-60, -4.0, 2.0**50]), st.sampled_from([0.25, 64]))
def test_results_follow_the_units(seed, factor, stretch):
    y, time = series(20, 3, 0.2, seed), np.random.default_rng(seed).permutation(20)
    for test, size in ((pettitt, "shift"), (mann_kendall, "slope"), (theil_sen, "slope")):
        plain, moved = test(y, time), test(factor * y, stretch * time + 2000)
        np.testing.assert_allclose(moved.pvalue, plain.pvalue)
        unit = factor if size == "shift" else factor / stretch
        np.testing.assert_allclose(getattr(moved, size), unit * getattr(plain, size))


@every_test
def test_engines_agree_and_a_batch_equals_a_loop(test, engine):
    y = series(40, 9, gaps=0.2)
    batch = test(y, QUARTERS, engine="numpy")
    assert_same(test(y, QUARTERS, engine=engine), batch, rtol=1e-6)
    assert_same(test(y[:, 3], QUARTERS, engine=engine), batch._pick(3), rtol=1e-6)
    assert test(y[:, :0], QUARTERS, engine=engine).pvalue.shape == (0,)


@every_test
def test_array_types(test):
    torch, strict = pytest.importorskip("torch"), pytest.importorskip("array_api_strict")
    y = series(40, 6, gaps=0.2).astype("f4")
    expected = test(y.astype(float), QUARTERS)
    away = strict.asarray(y, device=strict.Device("device1"))
    for cube in (y, np.ma.masked_invalid(y), torch.tensor(y), away):
        found = test(cube, QUARTERS)
        assert found.pvalue.dtype == cube.dtype and found.pvalue.device == cube.device
        assert_same(found, expected, rtol=2e-2)


@every_test
def test_labelled_and_lazy(test):
    dask = pytest.importorskip("dask.array")
    y = series(40, 6, gaps=0.2).reshape(40, 2, 3)
    cube = xr.DataArray(y, {"time": QUARTERS}, ("time", "y", "x"), attrs={"units": "m"})
    found = test(cube.transpose("y", "time", "x").chunk(time=1, x=2))
    assert isinstance(found.pvalue.data, dask.Array) and found.pvalue.dims == ("y", "x")
    saved, eager = found.to_xarray().compute(), test(cube)
    xr.testing.assert_allclose(saved, eager.to_xarray())
    assert ("m" if test is pettitt else "m year-1") in [
        v.attrs.get("units") for v in saved.values()
    ]
    assert "6 series" in eager.summary() and "status OK" in test(cube[:, 0, 0]).summary()


def test_dates_of_change():
    y = np.column_stack([np.arange(40) > 19, np.ones(40)])
    np.testing.assert_array_equal(pettitt(y, QUARTERS).date, [QUARTERS[19], np.datetime64("NaT")])
    assert pettitt(pd.Series(y[:, 0], QUARTERS)).date == QUARTERS[19]
    assert xr.DataArray(y[:, 0], {"time": QUARTERS}).gpukit.pettitt().date == QUARTERS[19]
    assert mann_kendall(pd.Series(np.arange(40.0)), seasons=4).slope == 4


@pytest.mark.parametrize(
    ("seasons", "dates", "expected"),
    [
        (12, ["2001-01-31", "2001-02-01", "2001-03-01", "2004-12-31"], [0, 1, 2, 47]),
        (36, ["2001-01-10", "2001-01-11", "2001-01-31", "2001-02-21"], [0, 1, 2, 5]),
        (23, ["2001-01-01", "2001-01-17", "2001-12-19", "2004-12-18"], [0, 1, 22, 91]),
    ],
)
def test_seasons_follow_the_calendar(seasons, dates, expected):
    model_dates = [xr.date_range(date, periods=1, use_cftime=True)[0] for date in dates]
    for time in (dates, model_dates):
        numbers = season_numbers(*as_times(time), seasons)
        assert list(numbers - numbers[0]) == expected and numbers[0] % seasons == 0


@pytest.mark.parametrize(
    ("engine", "dates", "pixels", "budget"),
    [("native", 200, 4096, 64e6), ("native", 1000, 100, 8e6), ("numpy", 1000, 12, 32e6)],
    indirect=["engine"],
)
def test_memory_budget(engine, rng, dates, pixels, budget):
    y, time = rng.normal(size=(dates, pixels)), np.arange(dates)
    tracemalloc.start()
    fit = theil_sen(y, time, engine=engine, memory=int(budget))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget and fit.slope[-1] == stats.theilslopes(y[:, -1], time).slope


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correction": "ar1"}, "correction must be one of"),
        ({"correction": "hirsch-slack"}, "needs seasons"),
        ({"correction": "hamed-rao", "seasons": 4}, "must be 'hirsch-slack'"),
        ({"correction": "hirsch-slack", "seasons": 2, "time": QUARTERS}, "one date at most"),
        ({"lags": 3}, "lags needs correction"),
        ({"seasons": 0}, "seasons must be at least 1"),
        ({"seasons": 50}, "two different years"),
        ({"seasons": 12, "time": np.arange(40)}, "numbers must be years"),
        ({"cube": np.zeros(20_001)}, "at most 20,000 dates"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mann_kendall(**{"cube": np.zeros(40)} | options)


def test_command(succeeds):
    succeeds("trend", write_cube("c.nc"), "-o", "t.tif", "--method", "theil-sen", "--harmonics", 1)
    fit = theil_sen(CUBE.values, CUBE.time, harmonics=1)
    layers = ("slope", "slope_se", "pvalue", "count", "status", "slope_low", "slope_high")
    expected = [getattr(fit, name) for name in layers]
    np.testing.assert_allclose(read_raster("t.tif"), expected, rtol=2e-3, atol=1e-6)


def test_the_command_offers_every_method():
    from gpukit._cli.commands.trend import trend_command
    from gpukit._trend import METHODS

    (option,) = (option for option in trend_command.params if option.name == "method")
    assert list(option.type.choices) == list(METHODS)


@pytest.mark.parametrize("function", [pettitt, mann_kendall])
def test_docstring_example(function):
    (example,) = doctest.DocTestFinder().find(function)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 3)
