from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rasterio import warp

from gpukit import Calibration, Status, calibrate
from gpukit._calibration import sample
from gpukit.regression import fit_line
from tests.samples import PAIR, TRANSFORM, UTM, write_raster

SCENES = PAIR.subject, PAIR.reference
PLACES = np.unique(np.random.default_rng(0).integers(0, 80, (150, 2)), axis=0)
COMMAND = ("calibrate", "s.tif", "-r", "r.tif", "-o", "out.tif", "--target-list", "t.csv")


@pytest.mark.parametrize(
    "line",
    [
        {"method": "mm"},
        {"method": "s"},
        {"method": "lts", "direction": "inverse"},
        {"method": "mm", "direction": "rma"},
        {"method": "mm", "direction": "deming", "variance_ratio": 2},
    ],
)
def test_each_band_gets_the_line_of_its_targets(line, tmp_path):
    found = calibrate(*SCENES, targets=PLACES, **line)
    x, y = (scene[:, found.targets] for scene in SCENES)
    expected = fit_line(y, x, **line)
    np.testing.assert_allclose([found.offset, found.gain], expected.coef.T)
    np.testing.assert_allclose([found.offset_se, found.gain_se], expected.se.T)
    np.testing.assert_allclose(found.gain, PAIR.gain, rtol=0.06)
    assert found.status == Status.OK and 0.5 < found.invariant.mean() < 0.95
    found.save(tmp_path / "saved.json")
    np.testing.assert_array_equal(
        Calibration.load(tmp_path / "saved.json").conf_int(), found.conf_int()
    )


def test_masks_lists_and_array_libraries_agree(engine):
    dask, torch = map(pytest.importorskip, ("dask.array", "torch"))
    mask = np.zeros(PAIR.subject.shape[1:], bool)
    mask[*PLACES.T] = True
    expected = calibrate(*SCENES, targets=PLACES.tolist(), method="huber").gain
    table = pd.DataFrame({"column": PLACES[:, 1], "row": PLACES[:, 0]})
    np.testing.assert_array_equal(calibrate(*SCENES, targets=table, method="huber").gain, expected)
    for convert in (np.asarray, dask.from_array, torch.tensor):
        scenes = (convert(scene.astype("u2")) for scene in SCENES)
        found = calibrate(*scenes, targets=convert(mask), method="huber", engine=engine)
        np.testing.assert_allclose(found.gain, expected, rtol=1e-6)


def test_unusable_targets_are_counted_and_never_used():
    subject, mask = PAIR.subject.copy(), np.zeros(PAIR.subject.shape[1:], bool)
    mask[*PLACES[:2].T], subject[0, *PLACES[2]], subject[:, *PLACES[3]] = True, 255, 0
    found = calibrate(subject, PAIR.reference, targets=PLACES[:7], mask=mask, nodata=0)
    assert found.status == Status.TOO_FEW
    assert "3 of 7 (2 masked, 1 missing or fill, 1 saturated)" in found.message


def test_unrelated_targets_are_refused(rng):
    found = calibrate(*rng.normal(size=(2, 3, 80, 80)), targets=PLACES)
    assert found.status == Status.NO_RELATION and np.isnan(found.gain).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": [[1, 2], [96, 0]]}, r"inside the 96 x 80 scene; got \[96, 0\]"),
        ({"targets": np.ones((5, 5), bool)}, "a boolean mask of shape"),
        ({"targets": PLACES, "method": "targets"}, "method must be one of 'mm'"),
        ({"method": "lts"}, "needs your own list"),
        ({"direction": "rma"}, "needs your own list"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(*SCENES, **options)


def write_inputs(header, columns):
    write_raster("s.tif", PAIR.subject)
    write_raster("r.tif", PAIR.reference)
    np.savetxt("t.csv", np.column_stack(columns), "%.8f", ",", header=header, comments="")


@pytest.mark.parametrize("header", ["row,column", "X,Y", "lon,lat"])
def test_the_command_reads_targets_between_a_lattice(header, succeeds, monkeypatch):
    xy = TRANSFORM @ (PLACES.T[::-1] + 0.5)
    forms = {"r": PLACES.T, "X": xy, "l": warp.transform(UTM, "EPSG:4326", *xy)}
    write_inputs(header, forms[header[0]])
    reference = PAIR.reference.copy()  # only the targets themselves have a gain of 1/2
    reference[:, *PLACES.T] = PAIR.subject[:, *PLACES.T] // 2 + 20
    write_raster("r.tif", reference)
    monkeypatch.setattr(sample, "LATTICE_PIXELS", 1000 if header == "X,Y" else 10**6)
    succeeds(*COMMAND, "--method", "huber", "--no-figure")
    found = Calibration.load("out.calibration.json")
    np.testing.assert_allclose(found.gain, 0.5, atol=0.01)
    assert found.counts["total"] == len(PLACES)


def test_the_command_refuses_a_list_that_it_cannot_place(refuses):
    write_inputs("x,y", PLACES.T)
    assert "no target of t.csv lies where" in refuses(*COMMAND)
    Path("t.csv").write_text("longitude,latitude\n500000,3\n")
    assert "has a longitude of 500000" in refuses(*COMMAND)
    Path("t.csv").write_text("east,north\n1,2\n")
    assert "must have the columns x and y, or row" in refuses(*COMMAND)
