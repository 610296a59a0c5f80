"""Every kind of array through every estimator, and the plots."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gpukit import spatial
from gpukit._arrays import to_host

MODEL = spatial.Matern(1, 0.1, 0.1)
CALLS = {
    "variogram": lambda v, s, p: spatial.variogram(v, s, bins=4, trend=1, directions=[0, 90]).gamma,
    "global": lambda v, s, p: spatial.krige(v, s, np.vstack([p, s]), model=MODEL, mean=1).se,
    "local": lambda v, s, p: spatial.krige(v, s, p, model=MODEL, neighbours=6).conf_int(),
    "validation": lambda v, s, p: spatial.leave_one_out(v, s, model=MODEL, trend=1).zscore,
    "spline": lambda v, s, p: spatial.thin_plate_spline(v, s, df=9).predict(p),
    "cubic": lambda v, s, p: spatial.cubic_spline(v, s[:, 0]).fitted,
    "polish": lambda v, s, p: spatial.median_polish(v, max_iter=3).residual,
}


def strict(values):
    xp = pytest.importorskip("array_api_strict")
    return xp.asarray(values, device=xp.Device("device1"))


KINDS = {
    "float32": lambda values: values.astype(np.float32),
    "masked": lambda values: np.ma.array(np.nan_to_num(values), mask=np.isnan(values)),
    "torch": lambda values: pytest.importorskip("torch").tensor(values, requires_grad=True),
    "strict": strict,
    "lazy": lambda values: xr.DataArray(
        pytest.importorskip("dask.array").from_array(values, (2, 30)), dims=("day", "station")
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("call", CALLS)
def test_results_follow_the_input(field, call, kind):
    values, *places = field
    values = np.stack([values, values**2, -values])
    values[1, :5] = np.nan
    given = KINDS[kind](values)
    found = CALLS[call](given, *places)
    assert_allclose(to_host(found), CALLS[call](values, *places), atol=1e-4)
    assert found.dtype == given.dtype and (kind == "masked" or type(found) is type(given))
    assert kind != "lazy" or found.chunks
    assert kind != "strict" or found.device == given.device


@pytest.mark.parametrize("call", list(CALLS)[:-1])
def test_no_fields(field, call):
    assert CALLS[call](np.empty((0, 60)), *field[1:]).shape[0] == 0


def test_labels(field):
    values, sites, points = field
    days = {"day": [3, 4], "station": np.arange(60) + 100}
    array = xr.DataArray([values, 2 * values], days, attrs={"units": "mm"}).T
    model = spatial.fit_variogram(array.gpukit.variogram(sites, dim="station"))
    found = array.gpukit.krige(sites, points, model=model, dim="station").to_xarray()
    assert found["mean"].dims == ("day", "point") and found["mean"].units == "mm"
    assert_allclose(found.variance.sel(day=4), 4 * found.variance.sel(day=3), rtol=1e-5)
    assert list(spatial.median_polish(array).column_effect.column) == [3, 4]


def test_plots_show_the_chosen_field(field):
    values, sites, points = field
    batch = np.stack([values, 2 * values])
    empirical = spatial.variogram(batch, sites, directions=[0, 90])
    axes = empirical.plot(spatial.fit_variogram(empirical), 1).axes[0]
    assert_allclose(axes.collections[1].get_offsets()[:, 1].filled(np.nan), empirical.gamma[1, 1])
    found = spatial.krige(batch, sites, points, model=MODEL)
    assert_allclose(found.plot(1).axes[0].collections[0].get_array(), found.mean[1])
    with pytest.raises(ValueError, match="one field of a batch"):
        found.plot()
    line = spatial.krige(values, sites[:, 0], points[:, 0], model=MODEL)
    checked, curve = spatial.leave_one_out(values, sites, model=MODEL), spatial.cubic_spline(values)
    for result in (line, checked, curve, spatial.median_polish(batch)):
        assert result.plot().axes[0].has_data() and result.engine in result.summary()
    assert "90° ± 45°" in empirical.summary()


def test_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args: None)
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples/krige_a_field.py"))
    assert np.std(names["kriged"].mean - names["truth"]) < np.std(names["truth"]) / 2


def test_data_frames_are_matched_by_name(field, rng):
    values, sites, points = field
    known, new = (
        pd.DataFrame(np.hstack([places, rng.random(places.shape)]), columns=list("xyab"))
        for places in (sites, points)
    )
    coords, covariates = known[["x", "y"]], known[["a", "b"]]
    low_rank = spatial.fit_fixed_rank(values, coords, covariates=covariates)
    spline = spatial.thin_plate_spline(values, coords, df=9)

    def predictions(at, given):
        options = {"model": MODEL, "covariates": covariates, "point_covariates": given}
        kriged = spatial.krige(values, coords, at, **options)
        return kriged.mean, low_rank.predict(at, covariates=given).mean, spline.predict(at)

    expected = predictions(points, new[["a", "b"]].to_numpy())
    assert_allclose(predictions(new[["y", "x"]], new[["b", "a"]]), expected)
