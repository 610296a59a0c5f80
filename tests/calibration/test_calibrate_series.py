"""`calibrate_series`, against planted gains and against `calibrate`."""

import doctest

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpukit
from gpukit import Calibration, Status, calibrate, calibrate_series
from gpukit.datasets import scene_series

TRUTH = scene_series(shape=(64, 64), dates=12, greening=0.25, cleared=0.1)
SMALL = scene_series(shape=(40, 40), dates=4)
SCENES, REFERENCE = SMALL.scenes[:, 2:5], SMALL.reference[2:5]


def quick(scenes=SCENES, reference=REFERENCE, **options):
    return calibrate_series(scenes, reference, **{"replicates": 0} | options)


@pytest.fixture(scope="module")
def fit():
    return calibrate_series(TRUTH.scenes, TRUTH.reference, replicates=20)


@pytest.fixture(scope="module")
def small():
    return quick()


def test_slow_change_does_not_leak_into_the_gains(fit):
    alone = [calibrate(scene, TRUTH.reference, replicates=0).gain for scene in TRUTH.scenes]
    error, error_alone = (np.abs(gain / TRUTH.gain - 1).max() for gain in (fit.gain, alone))
    assert error < 0.01 and error < error_alone / 3
    assert 0.7 < np.std((fit.gain - TRUTH.gain) / fit.gain_se) < 1.5


def test_targets_are_stable_land_and_cloud_on_some_dates_costs_nothing(fit):
    stable = (TRUTH.slope == 0) & ~TRUTH.cleared
    assert fit.targets[~stable].mean() < 0.05
    assert fit.targets[stable & (TRUTH.cloud.sum(axis=0) >= 3)].mean() > 0.7
    assert not any((fit[k].invariant & TRUTH.cloud[k]).any() for k in range(len(fit)))


def test_no_pixel_need_be_clear_on_every_date():
    mask = np.zeros((4, 40, 40), bool)
    for k in range(4):
        mask[k, 10 * k : 10 * k + 10] = True
    result = quick(mask=mask)
    np.testing.assert_allclose(result.gain, SMALL.gain[:, 2:5], rtol=0.02)
    assert not (result[1].invariant & mask[1]).any()


@pytest.mark.parametrize("status", [Status.NO_RELATION, Status.TOO_FEW])
def test_a_hopeless_date_is_reported_and_changes_nothing(small, rng, status):
    bad = rng.integers(1, 255, REFERENCE.shape, np.uint8)
    scenes = [*SCENES[:2], bad, *SCENES[2:]]
    mask = np.zeros((5, 40, 40), bool)
    mask[2] = status is Status.TOO_FEW
    result = quick(scenes, mask=mask)
    assert result.status[2] == status and np.isnan(result.gain[2]).all() and result.count[2] == 0
    assert result.messages[2] and "2 is left out" in result.summary()
    np.testing.assert_array_equal(np.delete(result.gain, 2, axis=0), small.gain)
    assert np.isnan(result.apply(scenes)[2]).all()
    assert result.plot().legends


def test_the_reference_may_be_one_of_the_dates():
    result = quick(reference=SCENES[0])
    assert result.status[0] == Status.EXACT_FIT
    np.testing.assert_allclose(result.gain, SMALL.gain[:, 2:5] / SMALL.gain[0, 2:5], rtol=0.02)


def test_one_date_is_a_pair():
    alone = calibrate(SCENES[0], REFERENCE, replicates=0)
    np.testing.assert_allclose(quick(SCENES[:1]).gain[0], alone.gain, rtol=2e-3)


@settings(max_examples=3)
@given(st.floats(1e-4, 1e3), st.floats(-50, 50))
def test_units(small, factor, shift):
    result = quick((SCENES.astype(float) + shift) * factor, nodata=None)
    np.testing.assert_allclose(result.gain * factor, small.gain, rtol=2e-3)


def test_engines_agree(small, engine):
    result = quick(engine=engine)
    assert result.engine == engine
    np.testing.assert_allclose(result.gain, small.gain, rtol=2e-3)


def test_tensors_stay_tensors(small):
    torch = pytest.importorskip("torch")
    scenes = torch.tensor(SCENES, dtype=torch.float32)
    result = quick(scenes, torch.tensor(REFERENCE, dtype=torch.float32))
    assert result.gain.dtype == result.apply(scenes).dtype == result[0].gain.dtype == torch.float32
    np.testing.assert_allclose(result.gain, small.gain, rtol=2e-3)


def test_another_device(small):
    strict = pytest.importorskip("array_api_strict")
    there = strict.Device("device1")
    scenes, reference = (strict.asarray(a, device=there) for a in (SCENES, REFERENCE))
    result = quick(scenes, reference)
    assert result.gain.device == result.apply(scenes).device == there
    np.testing.assert_allclose(np.from_dlpack(result.gain, device="cpu"), small.gain, rtol=2e-3)


def test_labelled_lazy_and_shuffled(small):
    pytest.importorskip("dask")
    coords = {"time": SMALL.time, "band": ["red", "nir", "swir1"]}
    scenes = xr.DataArray(SCENES, coords, ("time", "band", "y", "x"))
    reference = scenes.isel(time=0, drop=True).copy(data=REFERENCE)
    lazy = scenes.isel(time=[2, 0, 3, 1]).transpose("band", "y", "x", "time").chunk(time=1)
    result = lazy.gpukit.calibrate_series(reference, replicates=0)
    np.testing.assert_allclose(result.gain.sortby("time"), small.gain)
    image = result.apply(lazy)
    assert image.chunks and image.dims == lazy.dims
    np.testing.assert_allclose(image.sortby("time").transpose(*scenes.dims), small.apply(SCENES))
    assert result.to_xarray().gain.dims == ("time", "band")
    with pytest.raises(ValueError, match="dates that were fitted"):
        result.apply(scenes)


def test_a_date_saves_as_a_calibration(fit, tmp_path):
    fit[3].save(tmp_path / "date.json")
    loaded = Calibration.load(tmp_path / "date.json")
    np.testing.assert_array_equal(loaded.conf_int(), fit.conf_int()[3])
    assert loaded.invariant.sum() == fit.count[3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenes": []}, "no dates"),
        ({"scenes": SCENES[0, 0]}, r"must be \(time, band"),
        ({"scenes": [SCENES[0], SCENES[1, :2]]}, r"scenes\[1\]: .* same"),
        ({"mask": np.zeros((3, 40, 40))}, "the 4 dates"),
        ({"replicates": 1}, "replicates"),
        ({"dim": "time"}, "DataArray"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        quick(**arguments)


def test_docstring_example():
    (example,) = doctest.DocTestFinder().find(gpukit.calibrate_series)
    assert doctest.DocTestRunner().run(example) == (0, 4)
