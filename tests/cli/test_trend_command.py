from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

from gpukit import datasets, trend
from tests.samples import CUBE, TRANSFORM, UTM, labelled_cube, read_raster, write_cube, write_raster

LAYERS = ("slope", "slope_se", "pvalue", "count", "status")


def assert_maps(path, values=CUBE.values, time=CUBE.time, **options):
    fit = trend(values, time, **options)
    np.testing.assert_allclose(
        read_raster(path), [getattr(fit, k) for k in LAYERS], rtol=2e-3, atol=1e-6
    )


def test_geotiff_and_netcdf_outputs(succeeds):
    for output in ("out.tif", "out.nc"):
        succeeds(
            "trend", write_cube("cube.nc"), "-o", output, "--harmonics", 1, "--method", "huber"
        )
    assert_maps("out.tif", harmonics=1, method="huber")
    for path in ("out.tif", "netcdf:out.nc:slope"):
        with rasterio.open(path) as out:
            assert (out.crs, out.transform, out.units[0]) == (UTM, TRANSFORM, "m year-1")
            assert np.isnan(out.nodata)
    saved = xr.load_dataset("out.nc")
    np.testing.assert_array_equal([saved[name] for name in LAYERS], read_raster("out.tif"))
    assert saved.gpukit_format == 1 and "too_few" in saved.status.flag_meanings


@pytest.mark.parametrize(
    "form", ["time last", "x first", "south up", "packed", "classic", "level", "zarr"]
)
def test_cubes_as_people_save_them(succeeds, form):
    cube, options, path, values = labelled_cube(), {}, "cube.nc", CUBE.values
    orders = {"time last": ("y", "x", "time"), "x first": ("x", "time", "y")}
    cube = cube.transpose(*orders.get(form, cube.dims))
    cube = cube.isel(y=slice(None, None, -1)) if form == "south up" else cube
    cube = cube.expand_dims("level", 1) if form == "level" else cube
    if form == "packed":
        values = (values.astype(float) / 1e-4).round() * 1e-4
        options["encoding"] = {"ndvi": {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -3000}}
    if form == "zarr":
        pytest.importorskip("zarr")
        cube.to_zarr(path := "cube.zarr", consolidated=False)
    else:
        write_cube(
            path, cube, format="NETCDF3_CLASSIC" if form == "classic" else "NETCDF4", **options
        )
    succeeds("trend", path, "-o", "out.tif")
    assert_maps("out.tif", values)


@pytest.mark.parametrize("chunks", [(1, 60, 50), (7, 16, 16), (30, 5, 50), (1, 60, 25)])
def test_small_memory_with_any_chunks(succeeds, chunks):
    truth = datasets.landscape_cube(shape=(60, 50), dates=30)
    write_cube(
        "cube.nc", labelled_cube(truth), encoding={"ndvi": {"chunksizes": chunks, "zlib": True}}
    )
    succeeds("trend", "cube.nc", "-o", "out.tif", "--memory", "500kB", "--start", "2002")
    later = truth.time >= np.datetime64("2002")
    assert_maps("out.tif", truth.values[later], truth.time[later])
    assert sorted(path.name for path in Path().iterdir()) == ["cube.nc", "out.tif"]


def test_variables_masks_fill_and_dates(succeeds, refuses, rng):
    cube, flags = labelled_cube(), rng.choice(np.uint8([0, 0, 0, 1, 4]), CUBE.values.shape)
    other = cube.copy(data=flags)
    write_cube("cube.nc", xr.Dataset({"a": cube.fillna(-9999), "b": cube, "fmask": other}))
    command = ("trend", "cube.nc", "-o", "out.tif")
    text = succeeds(*command, "--variable", "a", "--end", "2015")
    assert "-9999 looks like undeclared fill" in text and "masked by fmask" in text
    early = CUBE.time < np.datetime64("2016")
    assert_maps("out.tif", np.where(flags > 1, np.nan, CUBE.values)[early], CUBE.time[early])
    succeeds(*command, "--variable", "b", "--mask-variable", "fmask", "--clear", "0")
    assert_maps("out.tif", np.where(flags > 0, np.nan, CUBE.values))
    succeeds(*command)
    with rasterio.open("out.tif") as out:
        assert out.descriptions[::5] == ("a_slope", "b_slope")
    present = np.isfinite(CUBE.values).sum()
    assert f"{3600 - present} are missing or fill and {present:,} masked" in refuses(
        *command, "--clear", 9
    )
    assert "exclude 30 of the 30" in refuses(*command, "--start", "2030")
    assert "it has a, b, fmask" in refuses(*command, "--variable", "c")


def test_zeros_in_a_cube_are_data(succeeds):
    rain = (labelled_cube() - 0.55).clip(0)
    assert "fill," not in succeeds("trend", write_cube("cube.nc", rain), "-o", "out.tif").replace(
        "or fill", ""
    )
    assert_maps("out.tif", rain.values)


def test_nodata_is_a_stored_number(succeeds):
    packing = {"ndvi": {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -32768}}
    write_cube("cube.nc", labelled_cube().fillna(-0.3), encoding=packing)
    succeeds("trend", "cube.nc", "-o", "out.tif", "--nodata", -3000)
    np.testing.assert_array_equal(read_raster("out.tif")[3], np.isfinite(CUBE.values).sum(0))


@pytest.mark.parametrize(
    ("units", "times"),
    [
        ("months since 2000-01-01", 12 * np.arange(30) + 0.5),
        ("years since 1990-1-1 00:00", np.arange(30)),
        ("day as %Y%m%d.%f", 19900615.5 + 10_000 * np.arange(30)),
    ],
)
def test_other_time_units(succeeds, units, times):
    write_cube("cube.nc", labelled_cube().assign_coords(time=("time", times, {"units": units})))
    succeeds("trend", "cube.nc", "-o", "out.tif")
    np.testing.assert_allclose(
        read_raster("out.tif")[0], trend(CUBE.values, np.arange(30)).slope, atol=1e-5
    )


@pytest.mark.parametrize(("unit", "metres"), [("m", 1), ("km", 1000)])
def test_a_grid_mapping_without_wkt(succeeds, unit, metres):
    cube = labelled_cube().assign_coords(lat=(("y", "x"), np.ones((12, 10))))
    for dim in "xy":
        attrs = {"units": unit, "standard_name": f"projection_{dim}_coordinate"}
        cube[dim] = (dim, cube[dim].values / metres, attrs)
    cube.spatial_ref.attrs = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": 9.0,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
    }
    for output in ("out.tif", "out.nc"):
        succeeds("trend", write_cube("cube.nc", cube), "-o", output)
    with rasterio.open("out.tif") as out:
        assert out.res[0] * out.crs.linear_units_factor[1] == pytest.approx(30)
    saved = xr.load_dataset("out.nc")
    assert (
        saved.spatial_ref.grid_mapping_name == "transverse_mercator" and "lat" in saved.slope.coords
    )


def test_a_mask_meets_longitudes_up_to_360(succeeds):
    cube = labelled_cube().drop_vars("spatial_ref").drop_attrs().rename(x="lon", y="lat")
    write_cube(
        "cube.nc", cube.assign_coords(lon=18.0 + 36 * np.arange(10), lat=55.0 - 10 * np.arange(12))
    )
    west = np.tile(np.uint8([1, 0]), (2, 1))
    write_raster("m.tif", west, crs="EPSG:4326", transform=Affine(180, 0, -180, 0, -90, 90))
    succeeds("trend", "cube.nc", "-o", "out.tif", "--mask", "m.tif")
    assert (read_raster("out.tif")[3] == 0).all(0).tolist() == [False] * 5 + [True] * 5


def test_an_fmask_of_bits_is_not_read_as_classes(refuses):
    cube = labelled_cube()
    write_cube("cube.nc", xr.Dataset({"ndvi": cube, "Fmask": xr.full_like(cube, 64, "u1")}))
    assert "--clear" in refuses("trend", "cube.nc", "-o", "out.tif")


def test_a_folder_of_scenes(succeeds):
    for date, image in zip(CUBE.time, CUBE.values, strict=True):
        write_raster(f"scenes/ndvi_{date}.tif", np.nan_to_num(image, nan=-5), nodata=-5)
    for _ in range(2):  # the second run must not take the first one's output for a scene
        succeeds("trend", "scenes", "-o", "scenes/out.tif")
    assert_maps("scenes/out.tif")
    write_raster("stack.tif", CUBE.values, names=[f"X{d}".replace("-", ".") for d in CUBE.time])
    succeeds("trend", "stack.tif", "-o", "out.tif")
    assert_maps("out.tif")


def test_ambiguous_dates_are_asked_about(succeeds, refuses, monkeypatch):
    names = [f"{day}-02-200{day}.tif" for day in range(3, 9)]
    time = np.array([f"200{day}-02-0{day}" for day in range(3, 9)], "datetime64[D]")
    for name, image in zip(names, CUBE.values, strict=False):
        write_raster(name, image)
    command = ("trend", *names, "-o", "out.tif")
    assert "could be from 2003-02-03 or 2003-03-02; give --date-format" in refuses(*command)
    for option in (("--date-format", "%d-%m-%Y"), ("--dates", ",".join(map(str, time))), ()):
        if not option:
            answers = iter(map(str, time))
            monkeypatch.setattr("sys.stdin.isatty", lambda: True)
            monkeypatch.setattr("click.prompt", lambda *args, a=answers, **kwargs: next(a))
        succeeds(*command, *option)
        assert_maps("out.tif", CUBE.values[:6], time)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_refusals(refuses, form):
    cube = write_cube("cube.nc", format=form)
    assert "is an input" in refuses("trend", cube, "-o", cube)
    assert "must end in .tif or .nc" in refuses("trend", cube, "-o", "out.csv")
    assert "harmonics must be at least 0" in refuses("trend", cube, "-o", "o.nc", "--harmonics", -1)
    cube.write_bytes(cube.read_bytes()[:-3000])
    assert "truncated" in refuses("trend", cube, "-o", "out.tif")
