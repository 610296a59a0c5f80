import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from gpukit import Calibration, Status, calibrate, datasets
from tests.samples import PAIR


def quick(subject=PAIR.subject, reference=PAIR.reference, **options):
    return calibrate(subject, reference, **{"replicates": 0} | options)


def assert_near_truth(found, bands=slice(None)):
    assert found.status == Status.OK
    np.testing.assert_allclose(found.gain[bands], PAIR.gain[bands], rtol=0.01)


@pytest.mark.parametrize(
    ("bands", "changed", "cloud"),
    [(6, 0.6, 0.2), (6, 0, 0.6), (1, 0.3, 0.1), (2, 0.3, 0.3), (13, 0.3, 0.1)],
)
def test_recovers_planted_gains(bands, changed, cloud):
    pair = datasets.scene_pair(bands=bands, changed=changed, cloud=cloud)
    found = quick(pair.subject, pair.reference)
    np.testing.assert_allclose(found.gain, pair.gain, rtol=0.005)
    np.testing.assert_allclose(found.offset, pair.offset, atol=0.4)
    clear = ~(pair.changed | pair.cloud)
    assert found.invariant[clear].mean() > 0.95 and found.invariant[pair.cloud].mean() < 0.01
    assert found.targets.sum() == 300 and found.invariant[found.targets].all()


@pytest.mark.parametrize("bands", [1, 2, 3])
@pytest.mark.parametrize(("gain", "noise"), [(0.97, 0.5), (1.03, 0.5), (1.1, 1)])
def test_whole_numbers_do_not_hold_the_gain_at_one(bands, gain, noise, rng):
    ground = 100 + 6 * rng.normal(size=(150, 150)) + 3 * rng.normal(size=(bands, 150, 150))
    scenes = (ground + rng.normal(0, noise, ground.shape) for _ in range(2))
    found = quick(((next(scenes) - 5) / gain).round(), next(scenes).round())
    assert found.status == Status.OK and found.invariant.mean() > 0.9
    np.testing.assert_allclose(found.gain, gain, rtol=0.006)


def test_a_declared_fill_value_is_honoured(rng):
    values = np.where(rng.random(PAIR.subject.shape) < 0.02, 77, PAIR.subject)
    subject = xr.DataArray(values, dims=("band", "y", "x"), attrs={"_FillValue": 77})
    assert quick(subject).nodata == (77, None)
    np.testing.assert_array_equal(np.isnan(quick().apply(subject)), values == 77)


def test_noise_in_one_scene_does_not_bias_the_gain(rng):
    pair = datasets.scene_pair(changed=0, cloud=0)
    found = quick(pair.subject + rng.normal(0, 8, pair.subject.shape), pair.reference)
    np.testing.assert_allclose(found.gain, pair.gain, rtol=0.01)


@pytest.mark.parametrize("method", ["auto", "targets"])
def test_cloud_may_be_in_the_reference(method):
    pair = datasets.scene_pair(changed=0, cloud=0.6)
    found = quick(pair.reference, pair.subject, method=method, replicates=30)
    assert (np.abs(found.gain - 1 / pair.gain) < 3 * found.gain_se).all()
    assert (found.gain_se < 0.01 * found.gain).all()


@pytest.mark.parametrize("engine", ["native", "torch"], indirect=True)
@pytest.mark.parametrize("method", ["auto", "targets"])
def test_engines_agree(engine, method):
    scenes = (PAIR.subject.astype(float), PAIR.reference)
    found, expected = (
        quick(*scenes, method=method, replicates=4, engine=e) for e in (engine, "numpy")
    )
    np.testing.assert_allclose(found.gain, expected.gain, rtol=1e-7)
    np.testing.assert_allclose(found.gain_se, expected.gain_se, rtol=1e-4)
    np.testing.assert_array_equal(found.targets, expected.targets)


def test_errors_depend_on_the_seed_but_not_on_blocks(monkeypatch):
    errors = quick(replicates=12).gain_se
    monkeypatch.setenv("GPUKIT_THREADS", "1")
    np.testing.assert_allclose(quick(replicates=12, memory="1MB").gain_se, errors, rtol=1e-6)
    assert not np.allclose(quick(replicates=12, seed=1).gain_se, errors, rtol=0.01)


@pytest.mark.parametrize("noise_range", [0, 1.5])
def test_intervals_cover(noise_range):
    covered = []
    for seed in range(30):
        pair = datasets.scene_pair(shape=(128, 128), noise=2, noise_range=noise_range, seed=seed)
        low, high = quick(pair.subject, pair.reference, replicates=50).conf_int()[:, 1].T
        covered.append((low < pair.gain) & (pair.gain < high))
    assert 0.9 < np.mean(covered) < 0.985


@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-1e4, 1e4), st.floats(-6, 6), st.floats(-1e4, 1e4))
def test_results_follow_the_units(power, shift, reference_power, reference_shift):
    subject = 10**power * (PAIR.subject + shift)
    moved = quick(subject, 10**reference_power * (PAIR.reference + reference_shift))
    back = moved.apply(subject) / 10**reference_power - reference_shift
    np.testing.assert_allclose(back, quick().apply(PAIR.subject), atol=0.02)


def test_a_heavy_trim_finds_rare_targets(rng):
    reference = datasets.scene_pair(shape=(300, 300)).reference
    noise, planted = rng.normal(0, 10, reference.shape), rng.choice(90_000, 250, replace=False)
    noise.reshape(6, -1)[:, planted] = 0
    subject = (5 + 0.95 * (reference + noise)).round().clip(0, 255)
    found = quick(subject, reference, method="targets", replicates=4)
    assert found.targets.flat[planted].mean() >= 0.95 and found.invariant.sum() < 270
    np.testing.assert_allclose(found.gain, 1 / 0.95, rtol=0.005)


def test_target_options():
    found = quick(method="targets", targets=40, strata=4, stratify_band=3)
    values = PAIR.reference[3]
    quartile = np.searchsorted(
        np.quantile(values[quick().invariant], [0.25, 0.5, 0.75]), values[found.targets]
    )
    assert found.targets.sum() == 40 and np.bincount(quartile).min() >= 6

    def misfit(weights):
        found = quick(method="targets", band_weights=weights)
        return np.abs(found.apply(PAIR.subject) - PAIR.reference)[0, found.targets].mean()

    assert misfit([0, 1, 1, 1, 1, 1]) > 2 * misfit([9, 1, 1, 1, 1, 1])


def test_redundant_bands():
    subject, reference = PAIR.subject.copy(), PAIR.reference.copy()
    subject[2], reference[2], subject[4] = subject[1], reference[1], 7
    found = quick(subject, reference, replicates=4)
    assert_near_truth(found, [0, 1, 3, 5])
    assert found.gain[2] == pytest.approx(found.gain[1], rel=1e-4)
    assert np.isnan(found.gain[4]) and found.band_status[4] == Status.CONSTANT
    assert found.message == "band 5 is constant"


@pytest.mark.parametrize("method", ["auto", "targets"])
@pytest.mark.parametrize("factor", [1, np.pi])
def test_identical_scenes(method, factor):
    found = quick(PAIR.reference * factor, PAIR.reference * factor, method=method, replicates=3)
    assert found.status == Status.EXACT_FIT
    np.testing.assert_allclose([found.gain - 1, found.offset, found.gain_se], 0, atol=1e-9)


@pytest.mark.parametrize(("fill", "dtype"), [(0, "u1"), (255, "u1"), (-9999, "i2"), (0, "f4")])
def test_undeclared_fill_is_never_used_and_stays_fill(fill, dtype):
    subject, reference = PAIR.subject.astype(dtype), PAIR.reference.astype(dtype)
    subject[:, :, :48] = reference[:, :, :40] = subject[2, ::8] = fill
    found = quick(subject, reference)
    assert_near_truth(found)
    assert found.nodata == (fill, fill)
    assert not (found.invariant | found.targets)[(subject == fill).any(0)].any()
    np.testing.assert_array_equal(np.isnan(found.apply(subject)), subject == fill)


def test_stripes_of_fill_in_one_band():
    subject = PAIR.subject.copy()
    subject[1, :, ::5] = 0
    assert quick(subject).nodata == (0, None) and quick(subject, nodata=None).nodata == (None, None)


def test_dark_pixels_are_not_fill():
    darker = (PAIR.subject.astype(int) - 16).clip(0)
    assert (darker == 0).sum() > 20 and quick(darker).nodata == (None, None)


def test_saturated_and_masked_pixels_are_never_used():
    subject, mask = np.minimum(PAIR.subject, 140), np.indices((96, 80))[0] < 30
    found = quick(subject, mask=mask)
    assert_near_truth(found)
    assert not found.invariant[mask | (subject == 140).any(0)].any()
    masked = np.ma.array(subject, mask=np.broadcast_to(mask, subject.shape))
    np.testing.assert_allclose(quick(masked).gain, found.gain)


def test_stored_numbers_and_reflectance_give_one_answer():
    stored = PAIR.subject.astype("u2") * 100 + 7300
    stored[:, :20] = 0
    reflectance = np.where(stored == 0, np.nan, stored * 2.75e-5 - 0.2).astype("f4")
    np.testing.assert_allclose(
        quick(stored).apply(stored), quick(reflectance).apply(reflectance), atol=0.01
    )


@pytest.mark.parametrize("size", [25, 50])
def test_a_sample_draws_only_usable_pixels(size):
    pair = datasets.scene_pair(shape=(10, 10), bands=1, changed=0, cloud=0, noise=0.3)
    mask = np.arange(100).reshape(10, 10) % 10 < 7
    found = quick(
        np.where(mask, pair.reference, pair.subject), pair.reference, mask=mask, max_pixels=size
    )
    assert found.gain == pytest.approx(pair.gain, rel=0.08) and not found.targets[mask].any()


@pytest.mark.parametrize("method", ["auto", "targets"])
def test_unrelated_scenes_get_a_status(method, rng):
    shuffled = rng.permutation(PAIR.reference.reshape(6, -1), axis=1).reshape(PAIR.reference.shape)
    for reference in (shuffled, 255 - PAIR.subject):
        found = quick(reference=reference, method=method)
        assert found.status == Status.NO_RELATION and np.isnan(found.gain).all()
        with pytest.raises(ValueError, match="no usable linear relation"):
            found.apply(PAIR.subject)


def test_one_unrelated_band_is_named(rng):
    subject = PAIR.subject.copy()
    subject[0] = rng.integers(1, 200, (96, 80))
    found = quick(subject)
    assert_near_truth(found, slice(1, None))
    assert np.isnan(found.gain[0]) and "band 1 has no linear relation" in found.message


def test_nothing_to_fit():
    subject, mask = PAIR.subject.astype(float), np.indices((96, 80))[0] < 60
    subject[:, 60:] = np.nan
    found = quick(subject, mask=mask)
    assert found.status == Status.TOO_FEW
    assert "0 of 7,680 (4,800 masked, 2,880 missing or fill" in found.message
    assert quick(np.ones_like(subject)).status == Status.CONSTANT


def test_save_and_load_keep_everything(tmp_path):
    subject = PAIR.subject.copy()
    subject[:, :9], subject[3] = 0, 9
    found = quick(subject, replicates=3)
    found.save(tmp_path / "c.json")
    loaded = Calibration.load(tmp_path / "c.json")
    assert loaded.to_xarray().identical(found.to_xarray()) and loaded.summary() == found.summary()
    np.testing.assert_array_equal(loaded.apply(subject), found.apply(subject))
    assert len(loaded.plot(subject, PAIR.reference).axes) == 10


def test_version_1_still_opens():
    loaded = Calibration.load(Path(__file__).with_name("version_1.json"))
    np.testing.assert_allclose(
        loaded.apply([[[100, 0]], [[100, 0]]]).ravel(), [111, np.nan, 106, np.nan], atol=1
    )
    assert loaded.targets.sum() == 8 and loaded.invariant[loaded.targets].all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "upgrade gpukit"),
        ({"format": "other"}, "not a saved calibration"),
        ({"gain": [1.0]}, "gain must have one value for each of 2"),
        ({"gain": [1.0, None]}, "has no gain"),
        ({"invariant": "AAAA"}, "damaged"),
    ],
)
def test_damaged_files(tmp_path, change, message):
    document = json.loads(Path(__file__).with_name("version_1.json").read_text())
    (tmp_path / "c.json").write_text(json.dumps(document | change))
    with pytest.raises(ValueError, match=message):
        Calibration.load(tmp_path / "c.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reference": PAIR.reference[:3]}, r"same \(band, y, x\) shape"),
        ({"subject": np.zeros((300, 300, 6))}, "at most 256 bands"),
        ({"subject": np.zeros((99, 99, 6))}, "bands first"),
        ({"mask": np.zeros((3, 3))}, r"mask must have shape \(96, 80\)"),
        ({"replicates": 1}, "at least 2"),
        ({"band_weights": [1, 2]}, "must be 6 numbers"),
        ({"stratify_band": 6}, "at most 5"),
        ({"nodata": "zero"}, "nodata must be"),
    ],
)
def test_wrong_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        quick(**change)
