from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp

from gpukit import Calibration, calibrate, datasets
from gpukit._calibration import sample
from tests.samples import PAIR, TRANSFORM, UTM, read_raster, write_raster

QUICK = ("--replicates", 0, "--no-figure")
COMMAND = ("calibrate", "s.tif", "-r", "r.tif", "-o", "out.tif", *QUICK)


@pytest.fixture(autouse=True)
def scenes(gpukit_cli):
    write_raster("s.tif", PAIR.subject)
    write_raster("r.tif", PAIR.reference)


def gain():
    return Calibration.load("out.calibration.json").gain


def test_outputs_and_apply(succeeds):
    subject, names = PAIR.subject.copy(), ["blue", "$x^$", "c", "d", "e", "f"]
    subject[:, :5] = 0
    write_raster("s.tif", subject, nodata=0, names=names, tags={"ACQUISITION_DATE": "2001-02-03"})
    assert "gain" in succeeds("calibrate", "s.tif", "--reference", "r.tif", "-o", "new/out.tif")
    with rasterio.open("new/out.tif") as out:
        assert (out.crs, out.transform, out.nodata, out.dtypes[0]) == (UTM, TRANSFORM, 0, "float32")
        assert out.profile["tiled"] and out.compression and list(out.descriptions) == names
        assert out.tags()["ACQUISITION_DATE"] == "2001-02-03" and out.tags()["GPUKIT_FORMAT"] == "1"
    expected = calibrate(subject, PAIR.reference, replicates=0).apply(subject)
    np.testing.assert_allclose(read_raster("new/out.tif"), expected, atol=1e-3)
    assert Path("new/out.calibration.png").read_bytes().startswith(b"\x89PNG")
    succeeds("apply", "new/out.calibration.json", "s.tif", "-o", "again.tif")
    np.testing.assert_array_equal(read_raster("again.tif"), read_raster("new/out.tif"))


def test_a_large_scene_in_small_blocks_gives_the_librarys_numbers(succeeds, monkeypatch):
    monkeypatch.setattr(sample, "LATTICE_PIXELS", 20_000)
    pair = datasets.scene_pair(shape=(301, 530))
    write_raster("s.tif", pair.subject, tiled=True, blockxsize=16, blockysize=16)
    write_raster("r.tif", pair.reference)
    succeeds(*COMMAND, "--memory", "1MB")
    expected = calibrate(pair.subject, pair.reference, replicates=0)
    np.testing.assert_allclose(gain(), expected.gain, rtol=1e-6)
    np.testing.assert_allclose(read_raster("out.tif"), expected.apply(pair.subject), atol=1e-3)


def test_stored_scale_and_float_reflectance_agree(succeeds):
    stored = PAIR.subject.astype("u2") * 100 + 7300
    stored[:, :20] = 0
    images = []
    for values, options in [
        (stored, {"nodata": 0, "scale": (2.75e-5, -0.2)}),
        (stored, {"scale": (2.75e-5, -0.2)}),
        (np.where(stored == 0, np.nan, stored * 2.75e-5 - 0.2).astype("f4"), {}),
    ]:
        write_raster("s.tif", values, **options)
        succeeds(*COMMAND)
        images.append((gain(), read_raster("out.tif")))
    for found, image in images[1:]:
        np.testing.assert_allclose(found, images[0][0], rtol=1e-5)
        np.testing.assert_allclose(image, images[0][1], atol=1e-3)


@pytest.mark.parametrize("how", ["extent", "finer", "crs", "south up"])
def test_a_reference_on_another_grid(succeeds, how):
    if how == "extent":
        write_raster(
            "r.tif", PAIR.reference[:, 10:, 7:60], transform=TRANSFORM @ Affine.translation(7, 10)
        )
    elif how == "finer":
        finer = PAIR.reference.repeat(3, axis=1).repeat(3, axis=2)
        write_raster("r.tif", finer, transform=TRANSFORM @ Affine.scale(1 / 3))
    elif how == "south up":
        write_raster(
            "r.tif", PAIR.reference[:, ::-1], transform=TRANSFORM @ Affine(1, 0, 0, 0, -1, 96)
        )
    else:
        values, transform = warp.reproject(
            PAIR.reference,
            src_transform=TRANSFORM,
            src_crs=UTM,
            dst_crs="EPSG:32633",
            dst_resolution=25,
        )
        write_raster("r.tif", values, transform=transform, crs="EPSG:32633")
    succeeds(*COMMAND)
    np.testing.assert_allclose(gain(), PAIR.gain, rtol=0.01)
    assert np.isfinite(read_raster("out.tif")).all()
    origin = Calibration.load("out.calibration.json").metadata["origin"]
    assert origin == ([9, 6] if how == "extent" else [0, 0])  # with a margin of one pixel


def test_bands_pair_by_name_or_as_asked(succeeds):
    write_raster("s.tif", PAIR.subject, names=list("abcdef"))
    write_raster("r.tif", PAIR.reference[::-1], names=list("fedcba"))
    succeeds(*COMMAND)
    np.testing.assert_allclose(gain(), PAIR.gain, rtol=0.005)
    succeeds(*COMMAND, "--bands", "1,d", "--reference-bands", "6,3")
    np.testing.assert_allclose(gain(), PAIR.gain[[0, 3]], rtol=0.005)
    succeeds("apply", "out.calibration.json", "s.tif", "-o", "again.tif")
    np.testing.assert_array_equal(read_raster("again.tif"), read_raster("out.tif"))


@pytest.mark.parametrize("alpha", [True, False])
def test_a_fourth_band_is_alpha_only_if_it_looks_like_it(succeeds, alpha):
    subject = PAIR.subject[:4].copy()
    if alpha:
        subject[3], subject[3, :9] = 255, 0
    write_raster("s.tif", subject)
    write_raster("r.tif", PAIR.reference[: 4 - alpha])
    succeeds(*COMMAND)
    assert np.isnan(read_raster("out.tif")).sum() == alpha * 3 * 9 * 80


def test_band_names_in_other_spellings(succeeds):
    write_raster("s.tif", PAIR.subject[:3], names=["B2", "B3", "B4"])
    write_raster("r.tif", PAIR.reference[2::-1], names=["B04", "B03", "B02"])
    succeeds(*COMMAND)
    np.testing.assert_allclose(gain(), PAIR.gain[:3], rtol=0.005)
    write_raster("r.tif", PAIR.reference[:3], names=["B1", "B2", "B3"])
    assert "by position: B1 with B2" in succeeds(*COMMAND)


def test_integers_that_would_lose_the_image_are_refused(refuses):
    write_raster("r.tif", PAIR.reference / np.float32(255))
    assert "write floats" in refuses(*COMMAND, "--dtype", "uint16")


def test_mask(succeeds, refuses):
    write_raster("m.tif", PAIR.changed.astype("u1"), nodata=0)
    succeeds(*COMMAND, "--mask", "m.tif")
    assert Calibration.load("out.calibration.json").counts["masked"] == PAIR.changed.sum()
    write_raster("m.tif", np.ones((96, 80), "u1"))
    assert "0 of 7,680 (7,680 masked" in refuses(*COMMAND, "--mask", "m.tif")


def test_clipping_is_counted(succeeds):
    write_raster("r.tif", 2 * PAIR.reference.astype("u2"))
    succeeds(*COMMAND)
    too_bright = read_raster("out.tif") > 255.5
    assert f"{too_bright.sum():,} values did not fit uint8" in succeeds(
        *COMMAND, "--dtype", "uint8"
    )
    assert read_raster("out.tif")[too_bright].min() == 255


def test_one_hopeless_subject_does_not_stop_the_rest(gpukit_cli):
    write_raster("a/s.tif", 255 - PAIR.reference)
    write_raster("b/s.tif", PAIR.subject)
    code, _, errors = gpukit_cli("calibrate", "a", "b/s.tif", "-r", "r.tif", "-o", "out", *QUICK)
    assert code == 1 and "no usable linear relation" in errors and "1 of 2 scenes" in errors
    assert [path.name for path in Path("out").glob("*.tif")] == ["b_s.tif"]


def test_refusals(refuses):
    Path("link.tif").symlink_to("r.tif")
    for output in ("s.tif", "link.tif"):
        assert "is an input" in refuses("calibrate", "s.tif", "-r", "r.tif", "-o", output)
    assert "must be a .tif" in refuses("calibrate", "s.tif", "-r", "r.tif", "-o", "out.png")
    assert "does not exist" in refuses("calibrate", "nope.tif", "-r", "r.tif", "-o", "out.tif")
    assert "--reference" in refuses("calibrate", "s.tif", "-o", "out.tif")
    assert "not a saved calibration" in refuses("apply", "r.tif", "s.tif", "-o", "out.tif")
    write_raster("r.tif", PAIR.reference[:4], photometric="minisblack")
    assert "has 4 bands and s.tif has 6" in refuses(*COMMAND)
    write_raster("r.tif", PAIR.reference, transform=TRANSFORM @ Affine.translation(80, 0))
    assert "do not overlap" in refuses(*COMMAND)
    Path("r.tif").write_bytes(Path("s.tif").read_bytes()[:20_000])
    assert "cannot read r.tif: it is truncated" in refuses(*COMMAND)
