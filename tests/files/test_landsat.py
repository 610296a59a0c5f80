"""Simulated USGS products of each generation."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

from gpukit import Calibration
from gpukit._files.rasters import open_scene, select_bands
from tests.samples import PAIR, read_raster, write_raster

STORED = PAIR.subject.astype("u2") * 100 + 7000
# Bits for clear land, cloud, shadow and fill.
QUALITY = {
    "QA_PIXEL": (21824, 22280, 23888, 1),
    "BQA": (2720, 2800, 2976, 1),
    "pixel_qa": (322, 480, 328, 1),
    "cfmask": (0, 4, 2, 255),
    "early BQA": (20480, 53248, 28672, 1),
}
LEVEL_1 = "REFLECTANCE_MULT_BAND_# = 2.0E-05\nREFLECTANCE_ADD_BAND_# = -0.1"
PRODUCTS = {
    # kind: (header, lines for each band, file suffix, quality band, scale, offset)
    "old": (
        'SENSOR_ID = "ETM+"\nACQUISITION_DATE = 2001-07-30',
        'BAND#_FILE_NAME = "S_B#.TIF"\nLMAX_BAND# = 509.0\nLMIN_BAND# = 1.0\n'
        "QCALMAX_BAND# = 255.0\nQCALMIN_BAND# = 1.0",
        *("B#", None, 2, -1),
    ),
    "pre": ("", LEVEL_1, "B#", "early BQA", 4e-5, -0.2),
    "c1": ("COLLECTION_NUMBER = 01", LEVEL_1, "B#", "BQA", 4e-5, -0.2),
    "c2": (
        'COLLECTION_NUMBER = 02\nPROCESSING_LEVEL = "L1TP"',
        LEVEL_1,
        "B#",
        "QA_PIXEL",
        4e-5,
        -0.2,
    ),
    "pre level 2": ("", LEVEL_1, "sr_band#", "cfmask", 1e-4, 0),
    "c1 level 2": ("COLLECTION_NUMBER = 01", LEVEL_1, "sr_band#", "pixel_qa", 1e-4, 0),
    "c2 level 2": (
        'COLLECTION_NUMBER = 02\nPROCESSING_LEVEL = "L2SP"',
        f"GROUP = LEVEL1_RADIOMETRIC_RESCALING\n{LEVEL_1}\n"
        "GROUP = LEVEL2_SURFACE_REFLECTANCE_PARAMETERS\n"
        "REFLECTANCE_MULT_BAND_# = 2.75e-05\nREFLECTANCE_ADD_BAND_# = -0.2",
        *("SR_B#", "QA_PIXEL", 2.75e-5, -0.2),
    ),
}


def write_product(folder, kind, values=STORED, sensor="OLI_TIRS"):
    header, lines, suffix, quality, *_ = PRODUCTS[kind]
    folder = Path(folder)
    text = ["GROUP = L1_METADATA_FILE", header, "SUN_ELEVATION = 30.0"]
    if kind != "old":
        text.append(f'SENSOR_ID = "{sensor}"\nDATE_ACQUIRED = 2001-07-30')
        lines = f'FILE_NAME_BAND_# = "S_{suffix}.TIF"\n{lines}'
    numbers = "234567" if kind != "old" and sensor == "OLI_TIRS" else "123457"
    for number, band in zip(numbers, values, strict=True):
        text.append(lines.replace("#", number))
        write_raster(folder / f"S_{suffix.replace('#', number)}.TIF", band)
    if quality:
        flags = np.full(values.shape[1:], QUALITY[quality][0], "u2")
        flags[:3] = np.array(QUALITY[quality][1:])[:, None]
        write_raster(folder / f"S_{quality.split()[-1]}.TIF", flags)
    (folder / "S_MTL.txt").write_bytes("\r\n".join([*text, "END"]).encode() + b"\0" * 999)
    return folder


@pytest.mark.parametrize("kind", PRODUCTS)
def test_each_generation(kind, tmp_path):
    scene = select_bands(open_scene(write_product(tmp_path, kind)), None)
    *_, quality, scale, offset = PRODUCTS[kind]
    values, obscured = scene.read(scene.grid.whole)
    np.testing.assert_allclose(values[:, 3:], STORED[:, 3:] * float(scale) + offset, rtol=1e-6)
    assert scene.date == "2001-07-30"
    if quality:
        assert obscured[:2].all() and np.isnan(values[:, 2]).all()
        saturated = (STORED == 20_000).any(0) & (scale == 1e-4)
        np.testing.assert_array_equal(obscured[3:], saturated[3:])


@pytest.mark.parametrize("archive", ["s.tar", "s.tar.gz"])
def test_tm_in_an_archive_against_oli(succeeds, archive):
    write_product("oli", "c2 level 2", PAIR.reference.astype("u2") * 100 + 7000)
    with tarfile.open(archive, "w:gz" if archive.endswith("gz") else "w") as tar:
        tar.add(write_product("tm", "c2 level 2", sensor="TM"), ".")
    succeeds("calibrate", archive, "-r", "oli", "-o", "out.tif", "--replicates", 0, "--no-figure")
    found = Calibration.load("out.calibration.json")
    np.testing.assert_allclose(found.gain, PAIR.gain, rtol=0.005)
    assert found.counts["masked"] == 160 and not found.invariant[:3].any()
    assert np.isnan(read_raster("out.tif")[0]).any(1).tolist() == [k == 2 for k in range(96)]
    assert sorted(path.name for path in Path().glob("s.*")) == [archive]

    succeeds(
        "apply", "out.calibration.json", "tm", "-o", "u.tif", "--blank-clouds", "--dtype", "uint16"
    )
    assert np.isnan(read_raster("u.tif")[:, :3]).all()
    np.testing.assert_allclose(
        read_raster("u.tif")[:, 3:], read_raster("out.tif")[:, 3:], atol=1.5e-5
    )


def test_what_is_missing_is_named(succeeds, refuses):
    mtl = write_product("s", "c1") / "S_MTL.txt"
    command = ["calibrate", "s", "-r", "s", "-o", "out.tif", "--replicates", 0, "--no-figure"]
    Path("s/S_B2.TIF").unlink()
    assert "S_B2.TIF, for the blue band, is missing" in refuses(*command)
    succeeds(*command, "--bands", "red,NIR")
    assert "has no band '4'; it has blue" in refuses(*command, "--bands", "4")
    mtl.write_bytes(mtl.read_bytes().replace(b"REFLECTANCE_ADD_BAND_4", b"X"))
    assert "lacks the key REFLECTANCE_ADD_BAND_4" in refuses(*command, "--bands", "red,nir")
    with tarfile.open("s.tar", "w") as tar:
        tar.add("s")
    Path("s.tar").write_bytes(Path("s.tar").read_bytes()[:30_000])
    assert "truncated" in refuses("calibrate", "s.tar", "-r", "s.tar", "-o", "t.tif")
