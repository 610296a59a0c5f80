"""The model of one image: its null, and the probability of change."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from scipy import special

from cpu_fallback.arrays import Array
from gpukit._arrays import as_array, float_width, is_labelled, to_float
from gpukit._checks import between, whole_number
from gpukit._labels import Labels
from gpukit._result import bare
from gpukit._text import Text
from gpukit.change import _odds
from gpukit.change._neighbours import (
    MAX_RADIUS,
    window_mean,
    window_sum,
    with_halo,
)
from gpukit.change._null import MIN_DATES, Null
from gpukit.change._sample import sample_tiles

_MIN_PIXELS, _SAMPLE_PIXELS, _TILE = 200, 2**18, 64
_STRONGEST_NEIGHBOUR = 3.0  # so that one wild pixel cannot speak for a neighbourhood
_THRESHOLDS = special.expit(np.linspace(0, 15, 751))
LONG_NAMES = {
    "pvalue": "p-value under the image's own null",
    "probability": "probability of change",
    "instability": "mean squared deviate of the pixel and its neighbours",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Mixture:
    """What `fit_mixture` learnt of an image. Its methods take `effect` and `count` of any window.

    A window gives the whole image's results if it has `radius` more pixels on each side.

    Attributes
    ----------
    radius : int
    pixels : int
        The size of the sample that was fitted.
    changed_share : float
        The sample's mean probability of change.
    inflation : float
        How many times the variance of independent dates the null has, at the median count.
    """

    radius: int
    pixels: int
    changed_share: float
    inflation: float
    _null: Null
    _usual_count: float
    _spread: float
    _log_odds: np.ndarray
    _rates: np.ndarray  # the false discovery rate at each of _THRESHOLDS

    def pvalue(self, effect: Any, count: Any) -> Array:
        """Each pixel's own p-value, under the image's null."""
        return self._map("pvalue", self._null.pvalue, effect, count, 0)

    def probability(self, effect: Any, count: Any) -> Array:
        """The probability that each pixel changed, given its own series and its neighbours'."""
        return self._map("probability", self._probability, effect, count, self.radius)

    def instability(self, effect: Any, count: Any) -> Array:
        """The mean squared deviate of each pixel and its neighbours: about 1 with no change.

        The lowest make the best invariant targets. NaN for pixels with under 80% of the median
        count of dates, which could look stable for want of evidence.
        """
        return self._map("instability", self._instability, effect, count, self.radius)

    def threshold(self, fdr: float = 0.05) -> float:
        """The least probability to flag, for this false discovery rate. Never under one half."""
        allowed = _THRESHOLDS[self._rates <= between("fdr", fdr, 0, 1)]
        return float(allowed[0]) if allowed.size else 1 - fdr

    def summary(self) -> str:
        """What was fitted, in words."""
        side = 2 * self.radius + 1
        pooling = f"pooled over {side} x {side} pixels" if self.radius else "not pooled"
        return Text(
            f"Mixture of {self.pixels:,} pixels, {pooling}: {self.changed_share:.1%} changed\n"
            f"With no change, the statistic has {self.inflation:.2f} times the variance that "
            "independent dates give"
        )

    def __repr__(self) -> str:
        return f"Mixture(radius={self.radius}, changed_share={self.changed_share:.3g})"

    def _probability(self, effect: Array, count: Array) -> Array:
        own = self._null.deviate(effect, count)
        around = _around(own, self.radius) / self._spread if self.radius else None
        return _odds.probability(self._log_odds, own, around)

    def _instability(self, effect: Array, count: Array) -> Array:
        xp, square = array_namespace(effect), self._null.deviate(effect, count) ** 2
        often_seen = xp.astype(count, effect.dtype) >= 0.8 * self._usual_count
        return xp.where(often_seen, (square + window_mean(square, self.radius)) / 2, xp.nan)

    def _map(
        self, name: str, work: Callable[..., Array], effect: Any, count: Any, radius: int
    ) -> Array:
        values, counts = as_array(effect, "effect"), as_array(count, "count")
        _check_maps(values, counts, radius)
        found = with_halo(work, radius, to_float(values, float_width(values)), counts)
        labels = Labels.of(effect, without=None) if is_labelled(effect) else Labels()
        return labels.wrap(name, found, long_name=LONG_NAMES[name])


def fit_mixture(effect: Any, count: Any, *, radius: int = 2) -> Mixture:
    """Fit an image's null and its mixture of changed and unchanged pixels, from a bounded sample.

    This is a step of `detect`, for images that are worked through in blocks. At least
    half of the pixels must be unchanged.

    Parameters
    ----------
    effect, count : (y, x)
        Those results of `scan`, or anything with a shape that can be sliced to give
        them, such as a memory map. Only some tiles of a large image are read.
    radius : int
        How far evidence is pooled, in pixels; 0 for not at all.
    """
    radius = whole_number("radius", radius, maximum=MAX_RADIUS)
    maps = [bare(m) if hasattr(m, "shape") else np.asarray(m) for m in (effect, count)]
    _check_maps(maps[0], maps[1], radius)
    if len(maps[0].shape) != 2:
        maps = [array_namespace(m).reshape(m, (1, -1)) for m in maps]

    tiles, pixels = [], 0
    for more in sample_tiles(maps, _SAMPLE_PIXELS, _TILE, halo=radius):
        for part, (effects, counts) in more:
            if np.any(np.abs(effects) > 1.001):
                raise ValueError(f"effect must lie in [-1, 1]; got {np.nanmax(np.abs(effects)):g}")
            used = np.zeros(effects.shape, bool)
            used[part] = (np.isfinite(effects) & (counts >= MIN_DATES))[part]
            tiles.append((effects.astype(float), counts, used))
            pixels += int(used.sum())
        if pixels >= _SAMPLE_PIXELS / 2:
            break
    if pixels < _MIN_PIXELS:
        raise ValueError(
            f"the null is estimated from the image, which needs {_MIN_PIXELS} pixels with noise "
            f"and {MIN_DATES} dates; found {pixels}. For other series, use gpukit.pettitt"
        )
    with np.errstate(all="ignore"):
        return _fitted(tiles, radius)


def _fitted(tiles: list[tuple[np.ndarray, np.ndarray, np.ndarray]], radius: int) -> Mixture:
    def gathered(maps: Any) -> np.ndarray:
        return np.concatenate([m[used] for m, (_, _, used) in zip(maps, tiles, strict=True)])

    effects, counts, _ = zip(*tiles, strict=True)
    count = gathered(counts).astype(np.int64)
    null = Null.fitted(gathered(effects), count)
    deviates = list(map(null.deviate, effects, counts))
    own, around, spread, correlation = gathered(deviates), None, 1.0, 0.0
    if radius:
        around = gathered([_around(deviate, radius) for deviate in deviates])
        spread, correlation = _odds.null_spread(own, around)
        around = around / spread
    log_odds = _odds.fit_log_odds(own, around, correlation)

    probability = np.sort(_odds.probability(log_odds, own, around))
    false = np.append(np.cumsum(1 - probability[::-1])[::-1], 0)
    first = np.searchsorted(probability, _THRESHOLDS)
    # One more pixel, on the threshold, keeps the rate sound where the sample has few above it.
    rates = (false[first] + 1 - _THRESHOLDS) / (own.size - first + 1)
    usual = float(np.median(count))
    return Mixture(
        radius=radius,
        pixels=own.size,
        changed_share=float(probability.mean()),
        inflation=float(null.inflation[int(usual)]),
        _null=null,
        _usual_count=usual,
        _spread=spread,
        _log_odds=log_odds,
        _rates=rates,
    )


def _around(own: Array, radius: int) -> Array:
    """The neighbours' weighted sum, scaled to unit variance if they were independent."""
    xp = array_namespace(own)
    known = xp.astype(own == own, own.dtype)
    own = xp.clip(xp.where(known > 0, own, 0.0), -_STRONGEST_NEIGHBOUR, _STRONGEST_NEIGHBOUR)
    variance = window_sum(known, radius, power=2) - known
    return xp.where(variance > 1e-6, (window_sum(own, radius) - own) / xp.sqrt(variance), 0.0)


def _check_maps(effect: Any, count: Any, radius: int) -> None:
    shape = tuple(effect.shape)
    if shape != tuple(count.shape):
        raise ValueError(f"effect and count must have one shape; got {shape} and {count.shape}")
    if 0 in shape:
        raise ValueError(f"there are no pixels: the shape is {shape}")
    check_image(shape, radius)


def check_image(shape: tuple[int, ...], radius: int) -> None:
    if radius and len(shape) != 2:
        raise ValueError(
            f"pooling needs pixels on a (y, x) grid; got the shape {shape}. Pick one band, or "
            "pass radius=0"
        )
