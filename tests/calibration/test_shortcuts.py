"""Each shortcut of a calibration against the plain way."""

import numpy as np
import pytest

from gpukit._calibration import grow
from gpukit._calibration.sample import draw_sample
from gpukit._calibration.screen import Pair
from gpukit._calibration.search import find_start
from gpukit._engines import choose_engine
from gpukit.datasets import scene_pair


@pytest.mark.parametrize("shape", [(1, 700), (700, 1), (97, 131)])
def test_tiles_hold_the_sampled_pixels_in_order(shape):
    rng = np.random.default_rng(0)
    pair = Pair(rng.integers(0, 255, (2, *shape), np.uint8), rng.normal(size=(2, *shape)), None)
    usable = rng.random(shape) < 0.9
    sample = draw_sample(pair, [0, 1], usable, 501, seed=0)
    assert np.unique(sample.position).size == 501
    assert usable.flat[sample.position].all()
    tiles = sample.tile_of(sample.position)
    np.testing.assert_array_equal(tiles, np.arange(501) // sample.tiles.shape[2])
    for size in (77, 1000):
        position, pixels = sample.thinned(size)
        assert position.size == min(size, 501)
        np.testing.assert_array_equal(pixels, sample.standardised(position))


def test_leaps_reach_the_same_fit_sooner_and_count_the_steps_they_skip(monkeypatch):
    pair = scene_pair(shape=(96, 96))
    subject, rng = pair.subject.astype(float), np.random.default_rng(0)
    reference = subject + 2 * rng.standard_t(3, subject.shape[1:]) * rng.normal(size=subject.shape)
    bands, usable = list(range(len(subject))), np.ones((96, 96), bool)
    sample = draw_sample(Pair(subject, reference, None), bands, usable, 2**17, seed=0)
    step, taken = grow._step, []
    monkeypatch.setattr(grow, "_step", lambda *given: taken.append(1) or step(*given))
    with choose_engine(None, subject, memory=None) as engine:
        start = find_start(engine, sample, 0)
        quick, counted, converged = grow.grow(engine, sample, start)
        quick_steps = len(taken)
        monkeypatch.setattr(grow, "_LONGEST_LEAP", 0)
        plain, plain_steps, _ = grow.grow(engine, sample, start)
    assert converged
    assert quick_steps < plain_steps
    assert counted == pytest.approx(plain_steps, rel=0.25)
    np.testing.assert_allclose(quick.gain, plain.gain, rtol=1e-4)
    np.testing.assert_allclose(quick.offset, plain.offset, atol=1e-4)
