import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpukit.extremes import find_peaks, fit_gpd, scale_trend_test, shape_trend_test
from tests.samples import read_raster, write_cube

DAYS = pd.date_range("2001", periods=1500)
RAIN = np.random.default_rng(0).exponential(size=1500).round(2)
TABLE = ("extremes", "rain.csv", "--variable", "rain")


def write_table(rain=RAIN, **columns):
    frame = pd.DataFrame((columns or {"Date": DAYS}) | {"rain": rain})
    frame.sample(frac=1, random_state=0).to_csv("rain.csv", index=False)


def test_shuffled_table(gpukit_cli, succeeds):
    write_table()
    options = ("--threshold", 2, "--run", "2d", "--periods", "10,50")
    found = json.loads(gpukit_cli(*TABLE, *options, "--json")[1])
    peaks = find_peaks(RAIN, DAYS, threshold=2, run="48h")
    fit = fit_gpd(peaks, trend="shape")
    np.testing.assert_allclose(found["fit"]["coef"], fit.coef)
    assert found["trend_test"]["pvalue"] == pytest.approx(shape_trend_test(peaks).pvalue)
    assert found["return_levels"][3]["level"] == pytest.approx(fit.return_level(50, DAYS[-1]))
    text = succeeds(*TABLE, *options, "-o", "fit.svg")
    assert f"{peaks.count} peaks" in text and "<svg" in Path("fit.svg").read_text()


def test_numbered_times_and_fill(succeeds, refuses):
    write_table(np.where(RAIN < 0.1, -9999, RAIN), step=np.arange(1500))
    assert "--time" in refuses(*TABLE)
    assert "--nodata -9999" in refuses(*TABLE, "--time", "step")
    options = ("--time", "step", "--nodata", -9999, "--trend", "none", "--end", 999)
    assert f"{np.sum(RAIN[:1000] >= 0.1)} values" in succeeds(*TABLE, *options, "--run", 2)
    assert "must be one too" in refuses(*TABLE, *options, "--run", "2D")


def test_compact_and_repeated_dates(gpukit_cli):
    write_table(date=DAYS[:750].repeat(2).strftime("%Y%m%d"))
    _, text, notes = gpukit_cli(*TABLE, "--trend", "none", "--run", "1D", "--periods", "0.01,5")
    assert "from 2001-01-01 to 2003-01-20" in text
    assert "750 rows repeat" in notes and "a period of 0.01 has no level" in notes


@pytest.mark.parametrize(
    ("rain", "options", "message"),
    [
        (RAIN, ["--threshold", 99], "0 peaks over 99"),
        (RAIN, ["--threshold", np.sort(RAIN)[-3]], "too few"),
        (np.minimum(RAIN, 2), ["--threshold", 1.995], "all equal"),
        (RAIN, ["--run", 3], "such as '72h'"),
        (RAIN, ["--workers", 2], "for cubes"),
        (RAIN, ["-o", "rain.csv"], "a figure"),
        (RAIN, ["--threshold", 2, "--quantile", 0.9], "--threshold or --quantile"),
        (RAIN, ["--trend", "none", "--start", 2030], "there must be at least 3 dates"),
        ("wet", [], "must hold numbers"),
    ],
)
def test_table_refusals(refuses, rain, options, message):
    write_table(rain)
    assert message in refuses(*TABLE, *options)


def test_cube_in_windows_equals_the_library(succeeds, refuses, rng):
    values = rng.exponential(size=(1500, 4, 5)).astype(np.float32)
    values[:, 0, 0] = np.nan
    coords = {"time": DAYS, "y": -np.arange(4.0), "x": np.arange(5.0)}
    cube = xr.DataArray(values, coords, name="rain", attrs={"units": "mm"})
    command = ("extremes", write_cube("cube.nc", cube), "--run", "1D", "--trend", "scale")
    succeeds(*command, "-o", "maps.nc", "--bootstrap", 19, "--memory", "300kB")
    succeeds(*command, "-o", "maps.tif", "--bootstrap", 19)
    maps, peaks = xr.load_dataset("maps.nc"), find_peaks(cube, quantile=0.95, run="1D")
    fit = fit_gpd(peaks, trend="scale")
    expected = {
        "slope": fit.log_scale_slope,
        "pvalue": scale_trend_test(peaks, method="bootstrap", replicates=19).pvalue,
        "level_100_last_upper": fit.return_level(100, DAYS[-1], interval="profile")[..., 2],
        "status": fit.status,
    }
    for name, field in expected.items():
        np.testing.assert_allclose(maps[name], field, rtol=1e-4)
    np.testing.assert_allclose(read_raster("maps.tif"), maps.to_dataarray(), rtol=1e-4)
    assert (maps.slope_se.units, maps.level_100_first.units) == ("year-1", "mm")
    assert "no pixel" in refuses(*command, "-o", "none.nc", "--threshold", 99)
    assert "is an input" in refuses(*command, "-o", "cube.nc")
    assert "-o" in refuses(*command)
