import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import pywt
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from gpukit import Status, datasets
from gpukit._arrays import to_host
from gpukit.wavelets import change_by_scale, denoise, fuse


@pytest.fixture(scope="module")
def scene():
    return datasets.scene_pair(shape=(64, 96), bands=4).reference.astype(float)


def coarsened(image, ratio):
    *planes, rows, columns = image.shape
    return image.reshape(*planes, rows // ratio, ratio, columns // ratio, ratio).mean(axis=(-3, -1))


def mirrored(plane):
    """Periodic, with the plane's own mirrored edges."""
    return np.pad(plane, [(0, size) for size in plane.shape], "symmetric")


def rmse(found, truth):
    return np.sqrt(np.nanmean((found - truth) ** 2))


@pytest.mark.parametrize("rule", ["soft", "hard"])
@pytest.mark.parametrize(
    ("ours", "theirs"), [("bayes", "BayesShrink"), ("universal", "VisuShrink")]
)
def test_denoise_equals_scikit_image(scene, rng, ours, theirs, rule):
    restoration = pytest.importorskip("skimage.restoration")
    noisy = scene[3, :61, :95] + rng.normal(0, 8, (61, 95))
    expected = restoration.denoise_wavelet(
        noisy, wavelet="sym4", wavelet_levels=3, method=theirs, mode=rule
    )
    found = denoise(noisy, threshold=ours, rule=rule, shifts=1)
    np.testing.assert_allclose(found.image, expected, atol=1e-5)


def test_shifts_lower_the_error(scene, rng):
    noisy = scene + rng.normal(0, 10, scene.shape)
    found = denoise(noisy)
    assert rmse(found.image, scene) < 0.95 * rmse(denoise(noisy, shifts=1).image, scene) < 5
    np.testing.assert_allclose(found.noise, 10, rtol=0.1)


def test_a_vast_threshold_leaves_the_smooth_part(rng):
    plane = rng.normal(size=(16, 24))
    found = denoise(plane, threshold=1e9, wavelet="haar", levels=2, shifts=1).image
    np.testing.assert_allclose(found, np.kron(coarsened(plane, 4), np.ones((4, 4))), atol=1e-12)


@pytest.mark.parametrize("kind", ["cloud", "scattered", "stripes"])
def test_gaps_stay_gaps_and_spoil_nothing(scene, rng, kind):
    noisy = scene[3] + rng.normal(0, 10, scene[3].shape)
    rows, columns = np.indices(noisy.shape)
    gaps = {
        "cloud": columns > 40,
        "scattered": rng.random(noisy.shape) < 0.3,
        "stripes": rows % 9 < 2,
    }
    found = denoise(np.ma.array(noisy, mask=gaps[kind]))
    assert np.array_equal(np.isnan(found.image), gaps[kind])
    assert found.noise == pytest.approx(10, rel=0.15)
    assert rmse(found.image, scene[3]) < 6


def test_undeclared_fill_does_not_hide_the_noise(rng):
    plane = np.pad(rng.normal(100, 5, (64, 64)), [(0, 0), (96, 0)])
    assert denoise(plane).noise == pytest.approx(5, rel=0.15)


def test_bad_planes_get_a_status_and_leave_the_others(rng):
    good = rng.normal(size=(16, 16))
    stack = np.stack([good, np.full_like(good, 7), np.full_like(good, np.inf)])
    found = denoise(stack)
    assert found.status.tolist() == [Status.OK, Status.CONSTANT, Status.TOO_FEW]
    np.testing.assert_array_equal(found.image, [denoise(good).image, stack[1], good * np.nan])
    change = change_by_scale(np.zeros_like(stack), stack)
    assert change.status.tolist() == [Status.OK, Status.EXACT_FIT, Status.TOO_FEW]
    assert np.isnan(change.score[1:]).all() and np.allclose(change.smooth[1], 7)
    fused = fuse(coarsened(stack, 2), good)
    assert fused.status.tolist() == [Status.OK, Status.CONSTANT, Status.TOO_FEW]
    np.testing.assert_allclose(fused.image, [good, stack[1], good * np.nan], atol=1e-12)


@settings(max_examples=10)
@given(st.floats(-6, 6), st.floats(-100, 100))
def test_results_follow_the_units(power, shift):
    (first, second), scale = np.random.default_rng(0).normal(size=(2, 16, 24)), 10**power
    a, b = scale * (first + shift), scale * (second + shift)
    np.testing.assert_allclose(denoise(a).image / scale - shift, denoise(first).image, atol=1e-7)
    for method in ("difference", "separate"):
        ours, plain = (change_by_scale(*p, method=method) for p in [(a, b), (first, second)])
        np.testing.assert_allclose(ours.score, plain.score, atol=1e-6)
    fused = fuse(a[::2, ::2], 5 - 3 * second).image / scale - shift
    np.testing.assert_allclose(fused, fuse(first[::2, ::2], second).image, atol=1e-7)


@pytest.mark.parametrize("wavelet", ["haar", "sym4"])
def test_change_equals_the_multiresolution_analysis(rng, wavelet):
    before, after = rng.normal(size=(2, 20, 28))
    found = change_by_scale(before, after, wavelet=wavelet, levels=3)
    smooth, *details = pywt.mra2(mirrored(after - before), wavelet, 3)
    np.testing.assert_allclose(found.change, np.sum(details[::-1], 1)[:, :20, :28], atol=1e-10)
    np.testing.assert_allclose(found.smooth, smooth[:20, :28], atol=1e-10)

    def energies(plane):
        levels = pywt.swt2(mirrored(plane), wavelet, 3, trim_approx=True, norm=True)[:0:-1]
        return np.square(levels).mean(axis=(2, 3)).sum(axis=1)

    np.testing.assert_allclose(found.energy, energies(after - before), atol=1e-10)
    separate = change_by_scale(before, after, method="separate", wavelet=wavelet, levels=3)
    np.testing.assert_allclose(separate.energy, energies(after) - energies(before), atol=1e-10)
    np.testing.assert_allclose(separate.smooth, found.smooth, atol=1e-10)


@pytest.mark.parametrize("level", [2, 3, 4, 5])
def test_a_patch_peaks_at_the_level_of_its_size(level):
    after, side = np.zeros((128, 128)), 3 * 2 ** (level - 2)
    after[50 : 50 + side, 60 : 60 + side] = 1
    found = change_by_scale(0 * after, after, levels=6)
    assert found.change[:, after > 0].mean(axis=1).argmax() + 1 == level


def test_scores_of_noise_are_standard_normal(rng):
    score = change_by_scale(*rng.normal(size=(2, 256, 256)), levels=3).score
    np.testing.assert_allclose((np.abs(score) > 1.96).mean(axis=(1, 2)), 0.05, atol=0.012)


def test_separate_sees_lost_texture_through_a_shift(rng):
    ground = ndimage.gaussian_filter(rng.normal(size=(96, 97)), 0.7)
    before, after = ground[:, 1:], ground[:, :-1].copy()
    after[30:60, 30:60] = 0
    inside = np.s_[1, 35:55, 35:55]
    assert change_by_scale(before, after, method="separate").score[inside].mean() < -6
    assert np.abs(change_by_scale(before, after).score[inside]).mean() < 2


def test_fusion_is_substitution_averaged_over_all_shifts(rng):
    coarse, fine = rng.normal(size=(2, 16, 16))
    total = 0
    for shift in product(range(4), repeat=2):
        low, high = (
            pywt.wavedec2(np.roll(mirrored(p), shift, (0, 1)), "db2", "periodization", 2)
            for p in (coarse, fine)
        )
        merged = pywt.waverec2([low[0], *high[1:]], "db2", "periodization")
        total += np.roll(merged, np.negative(shift), (0, 1))[:16, :16]
    found = fuse(coarse, fine, gain=1, wavelet="db2", levels=2)
    np.testing.assert_allclose(found.image, total / 16, atol=1e-10)


@pytest.mark.parametrize("ratio", [2, 3, 4])
def test_fusion_beats_interpolation(scene, ratio):
    scene = scene[:, :60]
    coarse = coarsened(scene, ratio)
    found = fuse(coarse, scene[1:].mean(axis=0))
    cubic = ndimage.zoom(coarse, (1, ratio, ratio), mode="reflect", grid_mode=True)
    assert rmse(found.image, scene) < 0.85 * rmse(cubic, scene)
    np.testing.assert_allclose(found.image.mean(axis=(1, 2)), scene.mean(axis=(1, 2)), rtol=1e-9)
    np.testing.assert_allclose(fuse(coarse, 2 * scene).image, scene)


def test_fusion_keeps_the_gaps_of_both(scene):
    coarse, fine = coarsened(scene[0], 4), scene[0].copy()
    coarse[2, 3], fine[40:44, 8:20] = np.nan, np.nan
    expected = fine.copy()
    expected[8:12, 12:16] = np.nan
    np.testing.assert_allclose(fuse(coarse, fine).image, expected)


@pytest.mark.parametrize("library", ["float32", "torch", "array_api_strict", "dask.array"])
def test_results_are_like_their_input(scene, library):
    if library == "float32":
        convert = np.float32
    elif library == "array_api_strict":
        xp = pytest.importorskip(library)
        convert = lambda a: xp.asarray(a, device=xp.Device("device1"))  # noqa: E731
    else:
        convert = pytest.importorskip(library).asarray
    scene = scene[:2, :16, :24]
    for call in (
        lambda f: denoise(f(scene), memory="100kB").image,
        lambda f: change_by_scale(f(scene), f(scene[::-1].copy())).change,
        lambda f: fuse(f(coarsened(scene, 2)), f(scene[0])).image,
    ):
        found, like = call(convert), convert(scene)
        assert type(found) is type(like) and found.dtype == like.dtype
        assert getattr(found, "device", None) == getattr(like, "device", None)
        np.testing.assert_allclose(to_host(found), call(np.asarray), atol=1e-3)


def test_labels_and_laziness(scene):
    dask = pytest.importorskip("dask")
    coords = {"band": list("bgrn"), "lat": -np.arange(64.0), "lon": np.arange(96.0)}
    image = xr.DataArray(scene, coords, attrs={"units": "DN"}).transpose("lat", "lon", "band")
    lazy = image.chunk(lat=30, band=3)
    with dask.config.set(scheduler=lambda *a, **k: pytest.fail("computed")):
        clean, change = denoise(lazy), change_by_scale(lazy, lazy.transpose() ** 2)
        fused = fuse(lazy.coarsen(lat=4, lon=4).mean(), lazy.sel(band="r")).to_xarray()
    assert clean.image.dims == ("band", "lat", "lon") and clean.noise.attrs["units"] == "DN"
    np.testing.assert_allclose(clean.image, denoise(scene).image)
    assert change.to_xarray().energy.dims == ("band", "level")
    np.testing.assert_allclose(change.score, change_by_scale(scene, scene**2).score)
    assert fused.lon.equals(image.lon) and fused.band.equals(image.band)
    np.testing.assert_allclose(fused.image, fuse(coarsened(scene, 4), scene[2]).image)
    with pytest.raises(ValueError, match="differ in 'lon'"):
        fuse(image[::4, ::4].assign_coords(lat=-1.5 - 4 * np.arange(16)), image)
    assert denoise(scene).to_xarray().image.dims == ("band", "y", "x")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: denoise(a[0]), "must be \\(..., y, x\\)"),
        (lambda a: denoise(np.zeros((50, 50, 3))), "bands first"),
        (lambda a: denoise(a, wavelet="bior2.2"), "orthogonal"),
        (lambda a: denoise(a, levels=5), "levels must be at most 4"),
        (lambda a: denoise(a, threshold="sure"), "threshold must be one of"),
        (lambda a: change_by_scale(a, a[1:]), "same shape"),
        (lambda a: fuse(a[:7, :8], a), "whole multiple"),
        (lambda a: fuse(np.tile(a, (2, 2)), a), "whole multiple"),
        (lambda a: fuse(a[:8, :8], np.stack([a, a])), "one plane"),
        (lambda a: fuse(a, a), "give levels"),
        (lambda a: denoise(a).plot(0), "index must pick"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.eye(16))


def test_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples/wavelets_of_scenes.py"))
    assert len(list(tmp_path.glob("*.png"))) == 3
