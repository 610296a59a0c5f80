"""xarray and Dask inputs."""

import numpy as np
import pytest
import xarray as xr

import gpukit
from gpukit._calibration import sample
from gpukit.regression import fit_m
from tests.samples import CUBE, PAIR, labelled_cube

dask = pytest.importorskip("dask")


def no_computing():
    return dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("it was computed"))


def test_labels_units_crs_and_flags_survive(tmp_path):
    cube = labelled_cube().transpose("y", "time", "x")
    fit = cube.gpukit.trend(harmonics=1)
    np.testing.assert_array_equal(
        fit.slope, gpukit.trend(CUBE.values, CUBE.time, harmonics=1).slope
    )
    assert fit.predict().dims == ("y", "x", "time") and fit.conf_int().dims[-2:] == (
        "term",
        "bound",
    )
    fit.to_xarray().to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert (saved.slope.units, saved.scale.units) == ("m year-1", "m")
    assert saved[saved.slope.grid_mapping].crs_wkt == cube.spatial_ref.crs_wkt
    assert saved.x.values.tolist() == cube.x.values.tolist()
    flags = dict(zip(saved.status.flag_values, saved.status.flag_meanings.split(), strict=True))
    assert flags[gpukit.Status.TOO_FEW] == "too_few"
    assert saved.term.values.tolist() == ["intercept", "slope", "cos1", "sin1"]


def test_a_labelled_design_is_matched_by_name(rng):
    cube = labelled_cube().astype(float)
    rain = cube.isel(y=0, drop=True).copy(data=rng.normal(size=(30, 10))).rename("rain")
    fit = cube.gpukit.fit_m(rain.T, dim="time")
    expected = fit_m(cube.values[:, 3, 4], rain.values[:, 4]).coef[1]
    assert fit.coef.sel(term="rain")[3, 4] == pytest.approx(expected)
    with pytest.raises(ValueError, match="differ in their 'time'"):
        fit_m(cube, rain[::-1], dim="time")
    with pytest.raises(ValueError, match="dim must be one of"):
        fit_m(cube, rain, dim="date")
    assert set(dir(cube.gpukit)) >= {"calibrate", "fit_m", "trend"}


@pytest.mark.parametrize("chunks", [{"time": 1}, {"x": 3, "y": 5}, {"time": 7, "x": 4}])
@pytest.mark.parametrize("order", [("time", "y", "x"), ("y", "time", "x"), ("x", "y", "time")])
def test_any_chunks_stay_lazy_and_equal_the_eager_result(chunks, order):
    cube = labelled_cube().transpose(*order)
    with no_computing():
        fit = gpukit.trend(cube.chunk(chunks), dim="time", harmonics=1)
        lazy = fit.to_xarray().assign(interval=fit.conf_int(), fitted=fit.predict())
    assert all(variable.chunks for variable in lazy.values())
    fit = gpukit.trend(cube, dim="time", harmonics=1)
    eager = fit.to_xarray().assign(interval=fit.conf_int(), fitted=fit.predict())
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-5)


def test_only_the_workers_need_the_engine():
    assert gpukit.trend(labelled_cube().chunk(), engine="cuda").engine == "cuda"


def test_a_lazy_design_for_each_series(rng):
    import dask.array as da

    y, x = rng.normal(size=(9, 20)), rng.normal(size=(9, 20, 2))
    for lazy_y, lazy_x in [
        (da.from_array(y, (4, 5)), da.from_array(x, (2, 7, 1))),
        (da.from_array(y, 4), x),
    ]:
        with no_computing():
            fit = fit_m(lazy_y, lazy_x)
        np.testing.assert_allclose(fit.se.compute(), fit_m(y, x).se)


def test_lazy_scenes_are_sampled_then_calibrated_lazily(monkeypatch):
    monkeypatch.setattr(sample, "LATTICE_PIXELS", 2000)
    coords = {"band": list("abcdef"), "y": np.arange(96.0), "x": np.arange(80.0)}
    subject, reference = (
        xr.DataArray(s, coords, attrs={"units": "DN"}) for s in (PAIR.subject, PAIR.reference)
    )
    eager = gpukit.calibrate(subject, reference[::-1].T, mask=PAIR.cloud, replicates=5)
    subject = subject.chunk(band=1, y=25, x=31)
    lazy = subject.gpukit.calibrate(reference.chunk(y=40), mask=PAIR.cloud, replicates=5)
    with no_computing():
        image = lazy.apply(subject.transpose("y", "x", "band"))
    assert image.chunks and lazy.invariant.chunks and image.units == lazy.offset.units == "DN"
    assert eager.counts["total"] == 32 * 27 and eager.invariant.mean() > 0.6
    xr.testing.assert_allclose(lazy.to_xarray().compute(), eager.to_xarray())
    xr.testing.assert_allclose(image.sel(band="c"), eager.apply(subject[::-1]).sel(band="c"))
