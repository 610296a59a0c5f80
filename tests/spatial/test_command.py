import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from gpukit.spatial import fit_variogram, krige, variogram


@pytest.fixture
def table(field, tmp_path):
    values, sites, _ = field
    frame = pd.DataFrame({"X": 5e5 + 1000 * sites[:, 0], "Y": 1000 * sites[:, 1], "depth": values})
    frame.assign(name="well").to_csv(tmp_path / "wells.csv", index=False)
    return frame


def test_the_map_is_what_the_library_gives_at_cell_centres(succeeds, table, tmp_path):
    words = "krige", "wells.csv", "depth", "--crs", "EPSG:32633", "-o"
    assert "Leave-one-out" in succeeds(*words, "map.tif", "--cell", 50)
    sites = table[["X", "Y"]]
    model = fit_variogram(variogram(table.depth, sites))
    with rasterio.open("map.tif") as written:
        expected = krige(table.depth, sites, [written.xy(3, 11)], model=model)
        layers = written.read()
        assert_allclose(layers[:, 3, 11], [*expected.mean, *expected.se], rtol=1e-5)
        assert written.descriptions == ("prediction", "standard_error")
        assert written.crs.to_epsg() == 32633 and written.bounds == (5e5, 0, 501000, 1000)
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")

    succeeds(*words, "near.tif", "--like", "map.tif", "--max-distance", 60)
    with rasterio.open("near.tif") as written:
        near = ~np.isnan(written.read())
        assert 0.2 < near.mean() < 0.8
        assert_array_equal(written.read()[near], layers[near])


def test_longitudes_across_the_date_line(succeeds, field):
    values, sites, _ = field
    columns = {"lon": (sites[:, 0] + 359.5) % 360 - 180, "lat": sites[:, 1], "t": values}
    pd.DataFrame(columns).replace(values[0], -9999).to_csv("buoys.csv", index=False)
    shown = succeeds("krige", "buoys.csv", "t", "-o", "t.tif", "--cell", 0.1, "--nodata", -9999)
    assert "lonlat=True" in shown and "59 sites" in shown
    with rasterio.open("t.tif") as written:
        assert written.crs.to_epsg() == 4326 and written.width == 10


def test_a_stray_word_gets_no_advice_on_formulas(refuses, table):
    table.assign(depth=["dry", *table.depth[1:]]).to_csv("wells.csv", index=False)
    shown = refuses("krige", "wells.csv", "depth", "-o", "map.tif")
    assert "'dry' is not a number" in shown and "C(" not in shown
    assert "C(depth)" in refuses("fit", "m", "wells.csv", "Y ~ depth")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dept", "did you mean 'depth'"),
        ("name", "must hold numbers"),
        ("depth --log", "above 0"),
        ("depth --cell 0.001", "larger --cell"),
        ("depth --cell 1e-320", "larger --cell"),
        ("depth --bounds 1,1,0,0", "west,south"),
        ("depth --crs nowhere", "--crs"),
        ("depth --crs EPSG:4326", "longitude"),
        ("depth --coords X", "two columns"),
        ("depth --like wells.csv", "wells.csv"),
        ("depth --bounds 0,0,9,9 --max-distance 1", "no cell"),
    ],
)
def test_refusals(refuses, table, words, message):
    assert message in refuses("krige", "wells.csv", *words.split(), "-o", "map.tif")
