import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import optimize
from scipy.special import expit

from gpukit import Status
from gpukit._arrays import to_host
from gpukit.glm import fit_glm
from gpukit.landcover import update_map
from gpukit.landcover._sample import sample_pixels

GRID, APART = (50, 60), np.array([2.5, 1.5])


def cleared(rng, share=0.5, lost=0.25):
    """A hard base map, a new image, and the true probability of the class given that image."""
    base = rng.random(GRID) < share
    now = base & (rng.random(GRID) > lost)
    image = rng.normal(size=(2, *GRID)) + APART[:, None, None] * now
    odds = np.log(now.mean() / (1 - now.mean()))
    return base, image, expit(np.tensordot(APART, image, 1) - APART @ APART / 2 + odds)


def test_a_map_of_probabilities_is_carried_exactly(rng, engine):
    image = rng.normal(size=(2, *GRID))
    truth = expit(0.5 + np.tensordot([2, -1], image, 1))
    changed = (truth < 0.3) & (rng.random(GRID) < 0.6)
    found = update_map(np.where(changed, 0.95, truth), image, engine=engine)
    np.testing.assert_allclose(found.coef, [0.5, 2, -1], atol=0.01)
    np.testing.assert_array_equal(found.changed, changed)
    assert f"{changed.mean():.1%} lost the class and 0.0% gained" in found.summary()


def test_reweighting_maximises_its_likelihood(rng):
    base, image, _ = cleared(rng)

    def cost(p):
        chance = expit(p[0] + np.tensordot(p[1:3], image, 1))
        mean = p[3] * chance + p[4] * (1 - chance)
        return -np.log(np.where(base, mean, 1 - mean)).sum()

    bounds = [(None, None)] * 3 + [(1e-9, 1 - 1e-9)] * 2
    best = optimize.minimize(cost, [-4, 2, 1, 0.9, 0.1], bounds=bounds, tol=1e-12)
    found = update_map(base, image, penalty=1e-6)
    assert found.status == Status.OK
    np.testing.assert_allclose(found.coef, best.x[:3], rtol=0.01)


@pytest.mark.parametrize(
    ("share", "lost", "cloud"), [(0.5, 0.4, 0), (0.15, 0.3, 0), (0.5, 0.2, 0.1)]
)
def test_heavy_change_a_rare_class_and_cloud(rng, share, lost, cloud):
    base, image, truth = cleared(rng, share, lost)
    clear = rng.random(GRID) >= cloud
    image[:, ~clear] -= 15
    plain = fit_glm(base.ravel(), image.reshape(2, -1).T, family="binomial").predict()
    ours, theirs = (
        np.abs(found - truth)[clear].mean()
        for found in (update_map(base, image).probability, plain.reshape(GRID))
    )
    assert ours < 0.02 and ours < theirs / 3


def test_units_copied_bands_constant_bands_and_fill(rng):
    base, image, _ = cleared(rng)
    bands = np.stack([1e4 * image[0] + 7, -1e-3 * image[1], image[1], np.ones(GRID)])
    found = update_map(np.pad(base, [(0, 0), (0, 90)]), np.pad(bands, [(0, 0), (0, 0), (0, 90)]))
    expected = update_map(base, image).probability
    np.testing.assert_allclose(found.probability[:, :60], expected, atol=0.01)
    assert np.isnan(found.probability[:, 60:]).all() and not found.changed[:, 60:].any()
    assert found.count == base.size and "constant" in found.summary().splitlines()[-1]


def test_a_pixel_without_a_base_is_mapped_but_not_flagged(rng):
    base, image, _ = cleared(rng)
    holes = rng.random(GRID) < 0.3
    found = update_map(np.ma.array(base, mask=holes), np.ma.masked_greater(image, 5))
    np.testing.assert_array_equal(np.isnan(found.probability), (image > 5).any(axis=0))
    assert np.isnan(found.difference[holes]).all() and not found.changed[holes].any()


def test_only_valid_cells_are_drawn():
    valid = np.arange(100) % 10 < 3
    assert sample_pixels(valid, 50, 0).tolist() == np.flatnonzero(valid).tolist()
    first, second = (sample_pixels(valid, 12, seed) for seed in (0, 1))
    assert valid[first].all() and len(set(first)) == 12 and set(first) != set(second)


@pytest.mark.parametrize("library", ["torch", "array_api_strict", "dask.array"])
def test_results_are_like_their_input(rng, library):
    (base, image, _), xp = cleared(rng), pytest.importorskip(library)
    options = {"device": xp.Device("device1")} if library == "array_api_strict" else {}
    like = xp.asarray(image.astype(np.float32), **options)
    found = update_map(base, like, max_pixels=500)
    assert type(found.changed) is type(like) and found.probability.dtype == like.dtype
    expected = update_map(base, image, max_pixels=500).probability
    np.testing.assert_allclose(to_host(found.probability), expected, atol=0.01)


def test_labels(rng):
    base, image, _ = cleared(rng)
    grid = {"y": np.arange(50.0), "x": np.arange(60.0)}
    mapped, bands = xr.DataArray(base, grid), xr.DataArray(image, {"band": ["red", "nir"]} | grid)
    found = update_map(mapped.T, bands.transpose(..., "band")).to_xarray()
    assert found.changed.dims == ("y", "x") and found.coef.sel(term="nir") > 0
    with pytest.raises(ValueError, match="differ in 'x'"):
        update_map(mapped.assign_coords(x=mapped.x + 1), bands)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda base, image: (base[1:], image), "on one grid"),
        (lambda base, image: (100 * base, image), "between 0 and 1; got 100"),
        (lambda base, image: (base, image * np.nan), "a band of image at 3,000"),
        (lambda base, image: (base | True, image), "0 below"),
        (lambda base, image: (base, 0 * image), "every band"),
        (lambda base, image: (base, image[:, ::-1]), "does not tell the classes"),
    ],
)
def test_bad_arguments(rng, spoil, message):
    with pytest.raises(ValueError, match=message):
        update_map(*spoil(*cleared(rng)[:2]))


def test_real_change_is_flagged(data):
    import rasterio

    def read(name):
        with rasterio.open(data / f"pairs/taizhou/{name}.tif") as file:
            return file.read().astype(float)

    before, (truth,) = read("reference"), read("truth")
    green = before[3] / before[2] > np.median(before[3] / before[2])
    changed = update_map(green, read("subject"), max_pixels=5000).changed
    assert (
        changed[green & (truth == 2)].mean() > 0.8 and changed[green & (truth == 1)].mean() < 0.05
    )


def test_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples/map_land_cover.py"))
    assert len(list(tmp_path.glob("*.png"))) == 5
