"""`gpukit monitor`, against the library and the planted truth."""

import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine

import gpukit
from gpukit._calibration import series
from gpukit._calibration.clouds import passing_clouds
from gpukit._cli.monitor import calibration, maps
from gpukit._files.checkpoints import open_checkpoints
from tests.samples import TRANSFORM, labelled_cube, read_raster, write_cube, write_raster

TRUTH = gpukit.datasets.scene_series(shape=(40, 36), dates=5)
SCENES, REFERENCE = TRUTH.scenes[:, 2:5], TRUTH.reference[2:5]
CUBE = gpukit.datasets.landscape_cube(shape=(40, 44), dates=40, cleared=0.1)
NAMES = ("red", "nir", "swir1")
QUICK = ["--replicates", 0, "--no-report"]
MONITOR = ["monitor", "scenes", "-r", "scenes/reference.tif", "-o", "out", *QUICK]


@pytest.fixture
def scenes(gpukit_cli):
    write_raster("scenes/reference.tif", REFERENCE, names=NAMES)
    pairs = zip(TRUTH.time, SCENES, strict=True)
    return [write_raster(f"scenes/{date}.tif", scene, names=NAMES) for date, scene in pairs]


def layers(path):
    with rasterio.open(path) as file:
        return dict(zip(file.descriptions, read_raster(path), strict=True))


def outputs(folder):
    return np.concatenate([read_raster(f"{folder}/{name}.tif") for name in ("trend", "change")])


def count_calls(monkeypatch, owner, name, *, fail_on=None):
    """Records the calls of a function, and interrupts one of them."""
    calls, work = [], getattr(owner, name)

    def counted(*args, **kwargs):
        calls.append(args)
        if len(calls) == fail_on:
            raise KeyboardInterrupt
        return work(*args, **kwargs)

    monkeypatch.setattr(owner, name, counted)
    return calls


def test_it_gives_what_the_library_gives(scenes, succeeds):
    succeeds(*MONITOR, "--no-screen", "--memory", "100kB")
    fit = gpukit.calibrate_series(SCENES, REFERENCE, replicates=0)
    images = np.array([read_raster(f"out/calibrated/{date}.tif") for date in TRUTH.time])
    np.testing.assert_allclose(images, fit.apply(SCENES), rtol=1e-5)
    ndvi = (images[:, 1] - images[:, 0]) / (images[:, 1] + images[:, 0])
    error = layers("out/trend.tif")["slope"] - gpukit.trend(ndvi, TRUTH.time).slope
    assert np.quantile(np.abs(error), 0.99) < 1e-5
    succeeds("apply", f"out/calibrated/{TRUTH.time[1]}.calibration.json", scenes[1], "-o", "a.tif")
    np.testing.assert_array_equal(read_raster("a.tif"), images[1])


@pytest.mark.parametrize("chunks", [None, (1, 40, 44)])
def test_a_cube_in_blocks_equals_the_whole(succeeds, monkeypatch, chunks):
    monkeypatch.setattr(maps, "TILE", 16)
    write_cube("cube.nc", labelled_cube(CUBE), encoding={"ndvi": {"chunksizes": chunks}})
    text = succeeds("monitor", "cube.nc", "-o", "out", "--memory", "300kB", "--no-report")
    found, whole = (
        layers("out/change.tif"),
        gpukit.change.detect(CUBE.values, CUBE.time, harmonics=1),
    )
    np.testing.assert_allclose(found["probability"], whole.probability, atol=1e-5)
    np.testing.assert_array_equal(found["changed"], whole.changed)
    assert "a season is removed" in text and f"{whole.changed.sum():,} of 1,760 pixels" in text
    assert np.isnan(found["date"][~whole.changed]).all()
    before, after = (found[name][CUBE.cleared & whole.changed] for name in ("date_before", "date"))
    planted = maps.decimal_years(CUBE.time)[CUBE.cleared_at]
    assert after.size > 150 and np.mean((before < planted - 1e-3) & (planted < after + 1e-3)) > 0.85
    assert not list(Path("out").glob(".*"))


def test_hopeless_dates_are_left_out(scenes, succeeds, rng):
    succeeds(*MONITOR[:5], "good", *QUICK)
    write_raster("scenes/2002-01-01.tif", rng.integers(200, 250, REFERENCE.shape, np.uint8))
    far = TRANSFORM @ Affine.translation(5000, 0)
    write_raster("scenes/1999-01-01.tif", REFERENCE, names=NAMES, transform=far)
    text = succeeds(*MONITOR)
    assert "5 of 7 dates" in text and re.search("2002-01-01: left out: .*no usable linear", text)
    assert "1999-01-01: left out" in text and not Path("out/calibrated/2002-01-01.tif").exists()
    np.testing.assert_array_equal(outputs("out"), outputs("good"))


def test_it_resumes_at_every_stage(scenes, succeeds, gpukit_cli, monkeypatch):
    succeeds(*MONITOR[:5], "whole", *QUICK)
    stages = [
        (calibration.Sampler, "read", 6),
        (series, "calibrate", 10),
        (calibration, "write_calibrated", 5),
        (maps.Evidence, "__call__", 7),
    ]
    calls = [count_calls(monkeypatch, owner, name, fail_on=3) for owner, name, _ in stages]
    for _ in stages:
        code, _, errors = gpukit_cli(*MONITOR, "--memory", "100kB")
        assert code == 130 and "again to resume" in errors and not Path("out/change.tif").exists()
    Path("out/.change.tif.0a1b2c3d.partial").touch()  # as a kill leaves it
    assert "resumed: 2 of 7 blocks" in succeeds(*MONITOR, "--memory", "100kB")
    assert [len(made) for made in calls] == [needed + 1 for *_, needed in stages]
    np.testing.assert_array_equal(outputs("out"), outputs("whole"))
    assert not list(Path("out").glob("*.partial"))

    succeeds(*MONITOR, "--index", "swir1")  # another question needs no new calibration
    assert [len(made) for made in calls[:3]] == [7, 11, 6]
    write_raster(scenes[1], SCENES[1] // 2 + 1, names=NAMES)
    succeeds(*MONITOR)
    assert len(calls[0]) == 8
    again, first = (read_raster(f"{d}/calibrated/{scenes[1].name}") for d in ("out", "whole"))
    assert 0 < np.abs(again - first).mean() < 1


def test_dask_gives_the_local_result(scenes, succeeds):
    distributed = pytest.importorskip("distributed")
    succeeds(*MONITOR[:5], "local", *QUICK)
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "n_workers": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(protocol="tcp", threads_per_worker=1, **options) as cluster:
        succeeds(*MONITOR, "--scheduler", cluster.scheduler_address, "--memory", "300kB")
    np.testing.assert_array_equal(outputs("out"), outputs("local"))


def test_a_reference_by_date_a_mask_and_unnamed_bands(succeeds, refuses):
    for date, scene in zip(TRUTH.time, SCENES, strict=True):
        write_raster(f"scenes/{date}/image.tif", scene, tags={"ACQUISITION_DATE": str(date)})
    write_raster("mask.tif", (np.indices((40, 36))[0] < 5).astype("uint8"))
    words = ["monitor", *Path("scenes").glob("*/*"), "-r", 2001, "-o", "out", *QUICK]
    assert "--index 4,3" in refuses(*words)
    assert "(band 2 - band 1)" in succeeds(
        *words, "--index", "2,1", "--mask", "mask.tif", "--no-screen"
    )
    np.testing.assert_allclose(read_raster(f"out/calibrated/image_{TRUTH.time[1]}.tif"), SCENES[1])
    changed = layers("out/change.tif")["changed"]
    assert np.isnan(changed[:5]).all() and np.isfinite(changed[5:]).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-r", "missing.tif"], "missing.tif does not exist"),
        (["--index", "nbr"], "no band 'swir2' for NBR"),
        (["--index", "red,red"], "two different"),
        (["--fdr", 5], "--fdr must be in"),
        (["--start", 2001], "takes 5 dates; got 4"),
        (["--harmonics", -1], "harmonics"),
        (["-o", "out.tif"], "must be a folder"),
        (["--clear", 0], "for cubes"),
    ],
)
def test_mistakes_are_refused_before_any_work(scenes, refuses, words, message):
    assert message in refuses(*MONITOR, *words)


def test_more_refusals(scenes, refuses):
    assert "give --reference" in refuses("monitor", *scenes, "-o", "out")
    assert "picks 0 of" in refuses("monitor", *scenes, "-r", 1990, "-o", "out")
    assert "200 pixels" in refuses("monitor", write_cube("small.nc"), "-o", "out")
    assert "taken as calibrated" in refuses("monitor", "small.nc", "-r", scenes[0], "-o", "out")
    shutil.copytree("scenes", "out/calibrated", ignore=lambda *_: ["reference.tif"])
    assert "is an input" in refuses("monitor", "out/calibrated", *MONITOR[2:])
    write_raster("all.tif", np.ones((40, 44), "uint8"))
    write_cube("cube.nc", labelled_cube(CUBE))
    masked = f"{np.isfinite(CUBE.values).sum():,} masked"
    assert masked in refuses("monitor", "cube.nc", "--mask", "all.tif", "-o", "none")
    with open_checkpoints(Path("busy")):
        assert "another gpukit command" in refuses(*MONITOR, "-o", "busy")


def test_the_screen_takes_cloud_and_shadow_but_not_change(rng):
    red, nir = (rng.normal(level, 1, (12, 4)) for level in (40, 100))
    expected = np.zeros((12, 4), bool)
    for pixel, dates, brighter in ((0, [0, 4, 6, 7, 8], 60), (1, [3, 11], -20)):
        red[dates, pixel] += brighter
        nir[dates, pixel] += brighter
        expected[dates, pixel] = True
    red[6:, 2], nir[6:, 2] = red[6:, 2] + 50, nir[6:, 2] + 30  # built over
    red[5, 3], nir[5, 3], red[2, 3] = 90, 60, np.nan  # a fallow year, and a gap
    np.testing.assert_array_equal(passing_clouds([red, nir], [1.5, 1.5]), expected)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_the_demo_finds_its_truth_and_reports_it(succeeds, refuses, monkeypatch):
    from gpukit._cli import demo

    hostile = "<script>$x_$&"
    monkeypatch.setattr(demo, "REFLECTIVE", (hostile, *demo.REFLECTIVE[1:]))
    monkeypatch.setattr(demo, "_GRID", demo._GRID.part((slice(0, 64), slice(0, 64))))
    monkeypatch.setattr(demo, "_DATES", 16)
    text = succeeds("demo", "-o", "d")
    found = dict(re.findall(r"^(stable|cleared) +[\d,]+ +([\d.]+)%", text, re.M))
    assert float(found["stable"]) < 2 and float(found["cleared"]) > 70 and "planted gain" in text

    page = Page(Path("d/report.html").read_text("utf-8"))
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert len(links) == 8 and all(link.startswith("data:") for link in links)
    assert hostile in page.text and "script" not in dict(page.tags)
    assert re.search(r"[\d,]+ of 4,096 pixels changed", text)[0] in page.text
    assert "15 of 16 dates" in page.text and "Left out" in page.text
    Path("d/simulated.txt").unlink()
    assert "is not the demo's" in refuses("demo", "-o", "d")
