"""The main job on real scenes and cubes, from the folder GPUKIT_DATA."""

import numpy as np
import pytest
import rasterio

from bench import scenes
from gpukit import Calibration, Status, calibrate
from tests.samples import read_raster


@pytest.mark.parametrize(
    ("name", "cloud", "limit"), [("taizhou", 0, 5.65), ("taizhou", 0.6, 5.65), ("nanjing", 0, 7.85)]
)
def test_error_on_labelled_unchanged_pixels(data, name, cloud, limit, rng):
    subject, reference = scenes.read_pair(name)
    found = calibrate(scenes.with_cloud(subject, cloud, rng), reference, replicates=0)
    assert scenes.error_on_unchanged(name, found.offset, found.gain) <= limit


@pytest.mark.parametrize("name", ["taizhou", "nanjing", "canty"])
@pytest.mark.parametrize(("changed", "cloud"), [(0.6, 0.2), (0, 0.6)])
def test_planted_gains(data, name, changed, cloud, rng):
    subject, reference, gain = scenes.planted(scenes.read_pair(name)[1], changed, cloud, rng)
    np.testing.assert_allclose(calibrate(subject, reference, replicates=0).gain, gain, rtol=0.005)


def test_a_rescaled_subject_gives_the_same_image(data):
    subject, reference = scenes.read_pair("taizhou")
    images = [
        calibrate(s, reference, replicates=0).apply(s) for s in (subject, scenes.rescaled(subject))
    ]
    assert np.sqrt(np.mean((images[0] - images[1]) ** 2)) < 0.6  # rounding alone gives 0.4


def test_rare_targets_are_found(data, rng):
    reference = scenes.read_pair("taizhou")[1]
    subject, planted = scenes.with_rare_targets(reference, rng)
    assert (
        calibrate(subject, reference, method="targets", replicates=0).targets[planted].mean()
        >= 0.95
    )


@pytest.mark.parametrize("name", ["taizhou", "nanjing", "canty", "arrnorm"])
def test_pairs_from_the_command_line(data, succeeds, name):
    subject, reference = (
        data / "pairs" / name / f"{role}.tif" for role in ("subject", "reference")
    )
    text = succeeds(
        "calibrate", subject, "-r", reference, "-o", "out.tif", "--replicates", 0, "--no-figure"
    )
    with rasterio.open(subject) as source, rasterio.open("out.tif") as out:
        assert (out.crs, out.transform, out.shape) == (source.crs, source.transform, source.shape)
        if name == "arrnorm":
            assert "undeclared fill" in text and "resampled" in text
            np.testing.assert_array_equal(out.read_masks() == 0, source.read() == 0)


@pytest.mark.parametrize("method", ["auto", "targets"])
def test_july_against_november_is_refused(data, refuses, method):
    subject, reference = (
        data / "pairs/p015r032" / f"{role}.tif" for role in ("subject", "reference")
    )
    line = refuses("calibrate", subject, "-r", reference, "-o", "out.tif", "--method", method)
    assert "no usable linear relation" in line


def test_usgs_folders(data, succeeds, refuses):
    landsat_8, landsat_7, landsat_5 = sorted((data / "usgs").iterdir())
    succeeds("calibrate", landsat_7, "-r", landsat_8, "-o", "out.tif")
    found = Calibration.load("out.calibration.json")
    assert found.bands[3] == "nir" and (found.correlation > 0.85).all()
    assert "do not overlap" in refuses("calibrate", landsat_5, "-r", landsat_8, "-o", "far.tif")
    assert "EXACT_FIT" in succeeds("calibrate", landsat_5, "-r", landsat_5, "-o", "same.tif")
    assert "do not overlap" in refuses("trend", data / "usgs", "-o", "trend.tif")


@pytest.mark.parametrize(
    "name", ["tura_ndvi", "ohio_ndvi", "harvard_forest_row", "mato_grosso_modis"]
)
def test_every_cube(data, succeeds, name):
    succeeds("trend", data / "series" / f"{name}.nc", "--harmonics", 1, "-o", "trend.tif")
    slope, _, _, count, status = read_raster("trend.tif")[:5]
    assert np.mean(status == Status.OK) > 0.99 and np.isfinite(slope[status == Status.OK]).all()
    if name == "harvard_forest_row":
        assert count.mean() / 423 == pytest.approx(0.66, abs=0.01)
