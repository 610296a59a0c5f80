"""Relative radiometric calibration of one scene to another."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from cpu_fallback.status import Status
from gpukit._arrays import float_width
from gpukit._calibration import inputs
from gpukit._calibration.classify import Classifier, put_pair
from gpukit._calibration.estimate import Estimate, estimate
from gpukit._calibration.fill import detect_fill
from gpukit._calibration.grow import RELATED
from gpukit._calibration.listed import ListedTargets
from gpukit._calibration.result import BAND_COLUMNS, Calibration
from gpukit._calibration.sample import draw_sample, lattice_step, working_width
from gpukit._calibration.screen import Pair, Screen, screen_pair
from gpukit._checks import one_of, whole_number
from gpukit._engines import choose_engine
from gpukit._threads import one_blas_thread
from gpukit.regression._line import METHODS as LINE_METHODS

METHODS = ("auto", "targets")
_MIN_PIXELS, _MIN_PIXELS_PER_BAND = 16, 4


def calibrate(
    subject: Any,
    reference: Any,
    *,
    method: str = "auto",
    mask: Any = None,
    replicates: int = 200,
    seed: int = 0,
    nodata: Any = "auto",
    targets: Any = 300,
    direction: str = "direct",
    variance_ratio: float | None = None,
    strata: int = 15,
    stratify_band: int | None = None,
    band_weights: Sequence[float] | None = None,
    max_pixels: int = 2**17,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Calibration:
    """Find reference ≈ offset + gain * subject for each band, from the pixels that did not change.

    Check `status` before using the result: a pair with no linear relation is not an error.

    Parameters
    ----------
    subject, reference : array (band, y, x) or (y, x)
        Two scenes on one grid. NaN, fill and each band's extreme values are never used.
    method : "auto" or "targets"
        "auto" fits all the pixels that agree with one set of lines. "targets" goes on to fit only
        the best few of each brightness stratum, for scenes where true targets are rare.
        With your own `targets`: "mm", which "auto" then means, "s", "lts", "huber" or "bisquare".
    mask : array (y, x)
        True where a pixel is left out.
    replicates : int
        Bootstrap replicates, each of which selects its pixels anew. With 0 the errors are NaN.
    nodata : "auto", None, a number, or one of these for each scene
        The fill value. "auto" detects it.
    targets : int, or your own as a boolean array (y, x) or as rows and columns (k, 2)
        How many targets to pick. With your own, each band gets a `regression.fit_line` on them,
        whose errors need no replicates.
    direction, variance_ratio
        Of the lines through your own targets, as for `regression.fit_line`.
    strata : int
        From how many equally large classes of the reference targets are picked.
    stratify_band : int
        The index of the band that defines the classes. By default 4 (Landsat's band 5) of six
        bands, else the best related band.
    band_weights : one number per band
        Weights of the bands' squared, standardised residuals when targets are ranked.
    max_pixels : int
        The size of the sample that is fitted.
    dim
        The band dimension of a DataArray: by default "band", or else the first.
    engine, memory
        The engine, and the budget for working memory, such as "64MB".

    Examples
    --------
    >>> from gpukit.datasets import scene_pair
    >>> pair = scene_pair(cloud=0.3)
    >>> result = calibrate(pair.subject, pair.reference)
    >>> bool(abs(result.gain / pair.gain - 1).max() < 0.005)
    True
    """
    if whole_number("replicates", replicates, maximum=100_000) == 1:
        raise ValueError("replicates must be 0, for no errors, or at least 2; got 1")
    seed = whole_number("seed", seed)
    max_pixels = whole_number("max_pixels", max_pixels, minimum=_MIN_PIXELS)
    pair, labels = inputs.as_pair(subject, reference, mask, dim)
    bands, height, width = pair.subject.shape
    listed = None
    if isinstance(targets, list | tuple) or getattr(targets, "ndim", 0) > 0:
        method, replicates = "mm" if method == "auto" else method, 0
        line = {"method": method, "direction": direction, "variance_ratio": variance_ratio}
        listed = ListedTargets.checked(targets, (height, width), **line, seed=seed)
        method += "" if direction == "direct" else f", {direction}"
    elif method in LINE_METHODS or direction != "direct" or variance_ratio is not None:
        raise ValueError(
            f"method={method!r} with direction={direction!r} needs your own list of targets"
        )
    else:
        one_of("method", method, METHODS)
        options = inputs.target_options(bands, targets, strata, stratify_band, band_weights)
    declared = inputs.fill_options(nodata, subject, reference)
    step = lattice_step(height, width)

    with choose_engine(engine, pair.subject, memory=memory) as chosen, one_blas_thread():
        lattice = put_pair(chosen, _computed(pair.window(*[slice(None, None, step)] * 2)))
        fills = [
            detect_fill(lattice[k]) if fill == "auto" else fill for k, fill in enumerate(declared)
        ]
        screen, usable, counts = screen_pair(lattice, (fills[0], fills[1]))
        enough = max(_MIN_PIXELS, _MIN_PIXELS_PER_BAND * len(screen.bands))
        if listed:
            fitted, counts = listed.fit(pair, screen, chosen.name, working_width(lattice))
            found, step = fitted or _nothing_to_fit(screen), 1
        elif min(counts["usable"], max_pixels) < enough:
            found = _nothing_to_fit(screen)
        else:
            found = estimate(
                chosen,
                draw_sample(lattice, screen.bands, usable, max_pixels, seed),
                usable,
                heavy_trim=method == "targets",
                options=options,
                replicates=replicates,
                seed=seed,
            )

        on_target = np.zeros((height, width), bool)
        on_target[::step, ::step].flat[found.target_position] = True
        arrays = _band_columns(found, screen, float_width(pair.subject)) | {"targets": on_target}
        arrays = {name: chosen.give(values) for name, values in arrays.items()}
        arrays["invariant"] = arrays["targets"]
        if found.lines is not None:
            arrays["invariant"] = Classifier(screen, found.lines, found.cutoff).invariant(
                chosen, pair, usable if tuple(usable.shape) == (height, width) else None
            )

    names = labels.axes.get("band", range(1, bands + 1))
    return Calibration._build(
        labels,
        **arrays,
        status=found.status,
        df=found.df,
        bands=tuple(map(str, names)),
        counts=counts,
        nodata=screen.fills,
        method=method,
        replicates=int(replicates),
        seed=seed,
        engine=chosen.name,
    )


def _computed(pair: Pair) -> Pair:
    if not any(map(is_dask_array, pair)):
        return pair
    import dask.array

    # Copies, since a strided view would keep every whole chunk alive.
    small = (dask.array.map_blocks(np.copy, a) if is_dask_array(a) else a for a in pair)
    return Pair(*dask.compute(*small))


def _nothing_to_fit(screen: Screen) -> Estimate:
    constant = not screen.bands and Status.CONSTANT in screen.band_status
    status = Status.CONSTANT if constant else Status.TOO_FEW
    return Estimate(status, np.full(len(screen.bands), np.nan), {}, np.zeros(0, np.int64))


def _band_columns(found: Estimate, screen: Screen, width: str) -> dict[str, np.ndarray]:
    """The estimate over all bands, with NaN for those that have no line."""
    status = np.array(screen.band_status, dtype=np.uint8)
    weak = (found.correlation < RELATED) & (found.lines is not None)
    own = found.status if found.band_status is None else found.band_status
    status[screen.bands] = np.where(weak, Status.NO_RELATION, own)
    columns = {name: np.full(status.size, np.nan, width) for name in BAND_COLUMNS}
    columns["correlation"][screen.bands] = found.correlation
    for name, values in found.columns.items():
        columns[name][screen.bands] = np.where(weak, np.nan, values)
    return columns | {"band_status": status}
