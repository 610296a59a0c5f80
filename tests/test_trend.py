import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

from gpukit import Status, datasets, regression, trend

DAYS = np.datetime64("2000-01-01") + 100 * np.arange(40)
RISE = 2 * 100 * np.arange(40) / 365.25


@pytest.mark.parametrize(
    "time",
    [
        *(DAYS.astype(f"datetime64[{unit}]") for unit in ("D", "s", "ns")),
        DAYS.tolist(),
        DAYS.astype(str),
        DAYS - DAYS[0],
        pd.DatetimeIndex(DAYS, tz="UTC").tz_convert("Asia/Tokyo"),
        pd.Series(DAYS),
        xr.date_range("2000", periods=40, freq="100D", use_cftime=True),
    ],
)
def test_slope_is_per_year_for_any_kind_of_date(time):
    fit = trend(RISE, time)
    assert fit.slope == pytest.approx(2, rel=1e-9)
    assert fit.to_xarray().slope.units == "year-1"


def test_uneven_shuffled_and_blank_times(engine):
    time = np.array([10, 0, 11, np.nan, 2, 1, 7])
    fit = trend(np.nan_to_num(2 * time, nan=99), time, engine=engine)
    assert fit.slope == pytest.approx(2) and fit.count == 6 and fit.status == Status.EXACT_FIT


def test_harmonics_match_statsmodels(engine):
    cube = datasets.landscape_cube(shape=(3, 2))
    fit = trend(cube.values, cube.time, harmonics=2, engine=engine)
    t = cube.time.astype(float) / 365.25
    waves = [f(2 * np.pi * k * t) for k in (1, 2) for f in (np.cos, np.sin)]
    y, design = cube.values[:, 2, 1], np.column_stack([np.ones_like(t), t, *waves])
    peer = sm.RLM(y, design, sm.robust.norms.TukeyBiweight(), missing="drop").fit(conv="coefs")
    np.testing.assert_allclose(fit.coef[2, 1, 1:], peer.params[1:], atol=1e-5)
    np.testing.assert_allclose(fit.slope_se[2, 1], peer.bse[1], rtol=1e-3)
    np.testing.assert_allclose(
        fit.predict(cube.time[:3])[2, 1], design[:3] @ peer.params, atol=1e-4
    )


@pytest.mark.parametrize("dates", [20, 120])
def test_pvalues_hold_their_level(dates):
    cube = datasets.landscape_cube(shape=(128, 128), dates=dates, cleared=0)
    fit = trend(cube.values, cube.time, harmonics=1)
    assert 0.035 < np.mean(fit.pvalue[cube.slope == 0] < 0.05) < 0.06
    assert np.nanmean(fit.slope - cube.slope) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "time", [np.arange(1990, 2020), [f"{year}-07-01" for year in range(1990, 2020)]]
)
def test_a_season_cannot_be_seen_in_yearly_data(rng, time):
    with pytest.raises(ValueError, match="one time of year"):
        trend(rng.normal(size=30), time, harmonics=1)


def test_labels_are_used_or_checked():
    assert trend(pd.Series(RISE, DAYS)).slope == pytest.approx(2)
    labelled = xr.DataArray(RISE, {"time": DAYS})
    with pytest.raises(ValueError, match="align them"):
        trend(labelled, labelled.time[::-1])
    with pytest.raises(ValueError, match="different indexes"):
        trend(pd.Series(RISE), pd.Series(DAYS)[::-1])


def test_a_declared_fill_value_is_missing():
    values = np.where(np.arange(40) < 20, 100 * RISE, -9999).astype("i2")
    fit = trend(xr.DataArray(values, {"time": DAYS}, attrs={"_FillValue": -9999}))
    assert fit.count == 20 and fit.slope == pytest.approx(200, rel=0.001)


@pytest.mark.parametrize("factor", [1e-24, 1e24])
def test_float32_in_extreme_units(engine, factor, rng):
    values = rng.normal(size=(40, 9)).astype("f4")
    fit, moved = (trend(v, DAYS, engine=engine) for v in (values, values * factor))
    np.testing.assert_allclose(moved.slope_se / factor, fit.slope_se, rtol=1e-3)
    np.testing.assert_allclose(moved.pvalue, fit.pvalue, atol=1e-3)


def test_plots():
    cube = datasets.landscape_cube(shape=(6, 5), dates=30)
    fit = trend(cube.values, cube.time, harmonics=1)
    np.testing.assert_array_equal(fit.plot().axes[0].images[0].get_array(), fit.slope)
    assert fit.plot((1, 2)).axes[0].get_xlabel() == "time"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"time": DAYS[:5]}, ValueError, "time has 5 values, but cube has 40"),
        ({"time": ["01/02/2020"] * 40}, ValueError, "got '01/02/2020'"),
        ({}, TypeError, "time is needed"),
        ({"time": DAYS, "harmonics": 1.5}, TypeError, "whole number"),
        ({"time": DAYS, "method": "ols"}, ValueError, "method must be one of"),
    ],
)
def test_wrong_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        trend(RISE, **arguments)


@pytest.mark.parametrize(("method", "options"), [("rank", {}), ("quantile", {"q": 0.8})])
def test_rank_and_quantile_trends_are_those_regressions(method, options, rng):
    values, time = rng.standard_t(3, (60, 4)), np.arange(60.0)
    expected = getattr(regression, f"fit_{method}")(values, time, axis=0, **options)
    fit = trend(values, time, method=method, **options)
    np.testing.assert_allclose(fit.slope, expected.coef[:, 1], atol=1e-8)
    np.testing.assert_allclose(fit.slope_se, expected.se[:, 1], rtol=1e-4)
    with pytest.raises(ValueError, match="q needs method='quantile'"):
        trend(values, time, q=0.9)
