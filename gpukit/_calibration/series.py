"""Calibration of many dates to one reference, on targets that they share."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices
from gpukit._arrays import is_labelled, to_host
from gpukit._calibration import _computed, calibrate, inputs
from gpukit._calibration.fill import detect_fill
from gpukit._calibration.result import FAILURES, Calibration
from gpukit._calibration.sample import draw_sample, evenly, lattice_step
from gpukit._calibration.screen import Pair, screen_pair
from gpukit._calibration.series_result import SeriesCalibration, split_dates
from gpukit._calibration.stability import stable_pixels
from gpukit._checks import whole_number
from gpukit._engines import choose_engine
from gpukit._time import as_times

MAX_PIXELS = 2**16
_MAX_VALUES, _FEWEST_PIXELS, _ENOUGH_TO_SAMPLE = 2**25, 4096, 16


def calibrate_series(
    scenes: Any,
    reference: Any,
    *,
    mask: Any = None,
    replicates: int = 200,
    seed: int = 0,
    nodata: Any = "auto",
    max_pixels: int = MAX_PIXELS,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> SeriesCalibration:
    """Find reference ≈ offset + gain * scene for each date and band, on shared targets.

    The targets are the pixels that stay the same through the whole series. Land that changes too
    slowly to notice in one pair is left out, so that its trend does not leak into the gains. Each
    date is fitted on the targets that are clear on it. A date with no calibration gets a `status`
    and NaN, and has no effect on the others.

    Parameters
    ----------
    scenes : array (time, band, y, x) or (time, y, x), or a list of images
        In order of time, unless a DataArray's coordinate gives it. They are read one at a time.
    reference : array (band, y, x) or (y, x)
        On the same grid. It may be one of the scenes.
    mask : array (y, x) or (time, y, x)
        True where a pixel is left out. Cloud need not be masked.
    replicates : int
        Bootstrap replicates. With 0 the errors are NaN.
    nodata : "auto", None, a number, or one of these for the scenes and one for the reference
        The fill value. "auto" detects it in each image.
    max_pixels : int
        The size of the sample, which all dates share. Long series get fewer: 2²⁵ values in all.
    dim
        The time dimension of a DataArray: by default "time", or else the first.
    engine, memory
        The engine, and the budget for working memory, such as "64MB".

    Examples
    --------
    >>> from gpukit.datasets import scene_series
    >>> truth = scene_series(shape=(96, 96), dates=6)
    >>> result = calibrate_series(truth.scenes, truth.reference, replicates=0)
    >>> bool(abs(result.gain / truth.gain - 1).max() < 0.02)
    True
    """
    if whole_number("replicates", replicates, maximum=100_000) == 1:
        raise ValueError("replicates must be 0, for no errors, or at least 2; got 1")
    seed = whole_number("seed", seed)
    max_pixels = whole_number("max_pixels", max_pixels, minimum=_ENOUGH_TO_SAMPLE)
    images, dim, time = split_dates(scenes, dim)
    always, masks = _split_mask(mask, len(images), dim)
    first, labels = _checked_pair(0, images[0], reference, always)
    bands, height, width = first.subject.shape
    step = lattice_step(height, width)
    lattice = (slice(None, None, step),) * 2

    with choose_engine(engine, first.subject, memory=memory) as chosen:

        def fetch(image: Array, left_out: Array | None) -> tuple[Array, Array | None]:
            part = _computed(Pair(image, None, left_out).window(*lattice))
            return chosen.put(part.subject), None if left_out is None else chosen.put(part.mask)

        base, left_out = fetch(first.reference, first.mask)
        base_fill = _fill(base, inputs.fill_options(nodata, reference, reference)[1])
        size = sample_size(max_pixels, len(images), bands)
        position = sample_positions(base, base_fill, left_out, size, seed)
        base, dates = gather(base, position), []
        for k, image in enumerate(images):
            pair, _ = _checked_pair(k, image, reference, masks[k])
            values, left_out = fetch(pair.subject, pair.mask)
            fill = _fill(values, inputs.fill_options(nodata, image, reference)[0])
            left_out = None if left_out is None else gather(left_out[None, ...], position)[0, ...]
            dates.append(Date(Pair(gather(values, position), base, left_out), (fill, base_fill)))

        options = {"seed": seed, "engine": chosen.name, "memory": chosen.memory}
        fits, stable = fit_dates(dates, _order(time, len(dates)), replicates, options)
        rows, columns = np.divmod(to_host(position), -(-width // step))
        names = tuple(map(str, labels.axes.get("band", range(1, bands + 1))))
        return SeriesCalibration._of(
            [replace(fit, bands=names) for fit in fits],
            to_host(stable)[0],
            position=(rows * width + columns) * step,
            shape=(height, width),
            labels=labels if time is None else labels.with_axes(time=time),
            give=chosen.give,
        )


@dataclass(frozen=True)
class Date:
    """One date of the shared sample, as images of a single row."""

    pair: Pair
    fills: tuple[float | None, float | None]


Each = Callable[[Callable[[Date], Calibration], Sequence[Date], str], Iterable[Calibration]]
"""Maps a fit over the dates of a named pass. The command line's resumes, and uses a cluster."""


def fit_dates(
    dates: Sequence[Date],
    order: np.ndarray,
    replicates: int,
    options: dict[str, Any],
    each: Each = lambda work, dates, name: map(work, dates),
) -> tuple[list[Calibration], Array]:
    """Fit each date alone, find the pixels that are stable over them all, and refit on those."""
    alone = list(each(partial(_fit, None, 0, options), dates, "alone"))
    with np.errstate(all="ignore"):
        stable = stable_pixels([date.pair for date in dates], alone, order)
    shared = each(partial(_fit, stable, replicates, options), dates, "shared")
    # A date that fails both times is better explained by its counts over the whole sample.
    return [
        before if before.status in FAILURES and fit.status in FAILURES else fit
        for before, fit in zip(alone, shared, strict=True)
    ], stable


def sample_size(max_pixels: int, dates: int, bands: int) -> int:
    return min(max_pixels, max(_MAX_VALUES // (dates * bands), _FEWEST_PIXELS))


def sample_positions(
    reference: Array, fill: float | None, mask: Array | None, size: int, seed: int
) -> Array:
    """Flat indices of usable pixels of the reference. A run of them is a compact tile."""
    pair = Pair(reference, reference, mask)
    screen, usable, counts = screen_pair(pair, (fill, fill))
    if counts["usable"] < _ENOUGH_TO_SAMPLE:  # every date will fail, and its counts will say why
        return evenly(indices(counts["total"], reference), size)
    return draw_sample(pair, screen.bands, usable, size, seed).position


def gather(image: Array, position: Array) -> Array:
    """(band, 1, pixels)."""
    xp = array_namespace(image)
    planes = (xp.reshape(image[b, ...], (-1,)) for b in range(image.shape[0]))
    return xp.stack([xp.take(plane, position) for plane in planes])[:, None, :]


def _fit(stable: Array | None, replicates: int, options: dict[str, Any], date: Date) -> Calibration:
    subject, reference, mask = date.pair
    if stable is not None:
        mask = ~stable if mask is None else mask | ~stable
    return calibrate(
        subject, reference, mask=mask, nodata=date.fills, replicates=replicates, **options
    )


def _fill(image: Array, option: Any) -> float | None:
    return detect_fill(image) if option == "auto" else option


def _checked_pair(k: int, image: Any, reference: Any, mask: Any) -> tuple[Pair, Any]:
    try:
        return inputs.as_pair(image, reference, mask, None)
    except (TypeError, ValueError) as error:
        raise type(error)(f"scenes[{k}]: {error}") from None


def _split_mask(mask: Any, dates: int, dim: Hashable | None) -> tuple[Any, list[Any]]:
    """The mask that holds on every date, if it is one, and the mask of each date."""
    if mask is None or (mask.ndim if hasattr(mask, "ndim") else np.ndim(mask[0]) + 1) < 3:
        return mask, [mask] * dates
    named = is_labelled(mask) and dim in mask.dims
    masks = split_dates(mask, dim if named else None)[0]
    if len(masks) != dates:
        raise ValueError(f"mask must be (y, x), or have the {dates} dates first; got {len(masks)}")
    return None, masks


def _order(time: np.ndarray | None, dates: int) -> np.ndarray:
    """Each date's place in time. Labels that are not times leave the order as it is."""
    try:
        years = np.arange(dates) if time is None else as_times(time)[0]
    except (TypeError, ValueError):
        return np.arange(dates)
    return np.argsort(np.argsort(years, kind="stable"))
