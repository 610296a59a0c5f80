"""Carrying a base map to a new image."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import as_array, device_of, float_width, move, to_float, to_host, without_fill
from gpukit._checks import between, flag, whole_number
from gpukit._engines import engine_name
from gpukit._engines.base import Arrays, Engine
from gpukit._grids import check_same_grid, grid_last, in_order_of
from gpukit._result import Result, output
from gpukit._text import Text, table
from gpukit.landcover._probability import check_range
from gpukit.landcover._sample import is_known, sample_pixels, take_pixels
from gpukit.landcover._scene import as_scene, map_pixels
from gpukit.landcover._sites import logistic
from gpukit.landcover._trimmed import Sample

_PIXELS_A_TERM = 4  # in each class
_BANDS_OF_FILL = 3  # with fewer, a pixel of zeros may well be data


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MapUpdate(Result):
    """A base map's class in a new image.

    Attributes
    ----------
    probability : (y, x)
        Of the class in the new image. NaN where a band is missing.
    difference : (y, x)
        probability − base: near −1 where the class was lost, and near 1 where it was gained.
    changed : (y, x) bool
        Where the size of the difference is above the threshold. False where it is NaN.
    coef : (1 + bands,)
        Of the logit, intercept first. NaN for a constant band, which is left out.
    count, status
        The pixels that were fitted, and OK or NOT_CONVERGED.
    """

    probability: Array = output("probability of the class", "grid")
    difference: Array = output("probability less that of the base map", "grid")
    changed: Array = output("changed", "grid")
    coef: Array = output("coefficient", "term")
    count: Array = output("pixels fitted")
    status: Array = output("outcome of the fit")
    terms: tuple[str, ...]
    _base: Array

    def summary(self) -> str:
        """The shares of the pixels that lost and gained the class, and the coefficients."""
        difference = to_host(self.difference)
        known, flagged = np.count_nonzero(~np.isnan(difference)), difference[to_host(self.changed)]
        rows = [
            [term, "constant" if np.isnan(value) else value]
            for term, value in zip(self.terms, to_host(self.coef).tolist(), strict=True)
        ]
        lines = [
            f"Trimmed logistic fit to {int(self.count):,} pixels ({self.engine} engine), "
            f"status {Status(int(self.status)).name}",
            f"Of {known:,} pixels, {np.sum(flagged < 0) / known:.1%} lost the class and "
            f"{np.sum(flagged > 0) / known:.1%} gained it",
        ]
        return Text("\n".join([*lines, "", table(["term", "coef"], rows)]))

    def plot(self) -> Any:
        """A matplotlib Figure: the base map, the new one, and what changed."""
        from gpukit._plots.landcover import update_figure

        return update_figure(self)


def update_map(
    base: Any,
    image: Any,
    *,
    threshold: float = 0.5,
    reweight: bool | None = None,
    penalty: float = 0.1,
    max_pixels: int = 20_000,
    seed: int = 0,
    engine: str | None = None,
    memory: int | str | None = None,
) -> MapUpdate:
    """Map a class in a new image from an older map of it, and flag what changed.

    A logistic regression of the base map on the new bands is fitted to the half of each class that
    it fits best. If a share q of a class then seems changed, it is fitted again to the best
    0.95 − q. So the image needs no calibration, and under half of each class may have changed.

    Parameters
    ----------
    base : array (y, x)
        The probability of the class, or True and False.
    image : array (band, y, x)
        Bands or anything derived from them. NaN, infinite and masked values are missing, and so
        is a pixel that is 0 in all of three or more bands.
    threshold : float
        A pixel has changed if its probability has moved by more than this.
    reweight : bool
        Whether to end by weighting each pixel by its chance of having changed. Trimming alone
        makes probabilities too sure where classes overlap, most of all for a base map with only
        two values, so for such a map it is the default.
    penalty : float
        The ridge of `gpukit.glm.fit_glm`, which keeps the fit finite when trimming separates.
    max_pixels, seed
        The size and seed of the sample that is fitted.
    engine, memory
        The engine, and the budget for working memory, such as "64MB".

    Examples
    --------
    >>> woody = np.add.outer(np.zeros(40), np.arange(40)) < 20
    >>> band = np.where(woody, 30.0, 90.0) + np.random.default_rng(0).normal(0, 5, (40, 40))
    >>> band[:10, :10] += 60  # cleared
    >>> int(update_map(woody, band[None]).changed.sum())
    100
    """
    scene, base = as_scene(image), in_order_of(grid_last(image), base)
    values, known = scene.values, as_array(without_fill(base), "base")
    if values.ndim != 3 or tuple(known.shape) != tuple(values.shape[1:]):
        raise ValueError(
            "base must be (y, x) and image (band, y, x), on one grid; "
            f"got shapes {tuple(known.shape)} and {tuple(values.shape)}"
        )
    check_same_grid(base, image, "base and image")
    threshold, penalty = between("threshold", threshold, 0, 1), between("penalty", penalty, 0)
    size, seed = whole_number("max_pixels", max_pixels, minimum=100), whole_number("seed", seed)
    reweight = None if reweight is None else flag("reweight", reweight)

    positions = sample_pixels(_usable(known, values), size, seed)
    response, bands = take_pixels(known, positions), take_pixels(values, positions).T
    check_range(response, "base")
    name = engine_name(engine, values)
    coef, status = _fit(np.minimum(response, 1), bands, penalty, reweight, name)
    model = partial(_compare, coef, threshold)
    maps, _ = map_pixels(model, values, known, outputs=10, engine=name, memory=memory)

    terms = ("intercept", *(scene.bands or (f"band {k + 1}" for k in range(bands.shape[1]))))
    scalars = {"count": np.int64(positions.size), "status": np.uint8(status)}
    with device_of(values):
        small = scalars | {"coef": coef.astype(float_width(values))}
        maps |= {key: move(np.asarray(value), values) for key, value in small.items()}
    labels = scene.labels.with_axes(term=list(terms))
    return MapUpdate._build(labels, **maps, terms=terms, engine=name, _base=known)


def _usable(base: Array, image: Array) -> np.ndarray:
    with device_of(image):
        complete = array_namespace(image).all(is_known(image), axis=0)
        seen = np.ma.filled(to_host(complete & ~_is_fill(image, axis=0)), False)
    with device_of(base):
        mapped = to_host(is_known(base))
    if not np.any(seen & mapped):
        raise ValueError(
            f"no pixel can be used: of {seen.size:,}, base is missing at {np.sum(~mapped):,} "
            f"and a band of image at {np.sum(~seen):,}"
        )
    return seen & mapped


def _is_fill(bands: Array, axis: int) -> Array:
    return array_namespace(bands).all(bands == 0, axis=axis) & (bands.shape[axis] >= _BANDS_OF_FILL)


def _fit(
    base: np.ndarray, bands: np.ndarray, penalty: float, reweight: bool | None, engine: str
) -> tuple[np.ndarray, Status]:
    varying = np.ptp(bands, axis=0) > 0
    if not varying.any():
        raise ValueError("every band of image is constant")
    centre, spread = bands[:, varying].mean(axis=0), bands[:, varying].std(axis=0)
    design = np.column_stack([np.ones(base.size), (bands[:, varying] - centre) / spread])
    sample, needed = Sample(base, design, penalty, engine), _PIXELS_A_TERM * design.shape[1]
    outside, inside = (rows.size for rows in sample.classes)
    if min(outside, inside) < needed:
        raise ValueError(
            f"base needs {needed} pixels on each side of 0.5; of the {base.size:,} fitted, "
            f"{inside:,} are above and {outside:,} below. For a rare class, raise max_pixels"
        )
    found, status = sample.trimmed_fit(), Status.OK
    if np.unique(base).size == 2 if reweight is None else reweight:
        found, status = sample.reweighted_fit(found)
    slopes = np.full(varying.size, np.nan)
    slopes[varying] = found[1:] / spread
    return np.append(found[0] - slopes[varying] @ centre, slopes), status


def _compare(
    coef: np.ndarray, threshold: float, engine: Engine, pixels: Array, base: Array
) -> Arrays:
    xp, width = array_namespace(pixels), float_width(pixels)
    base = to_float(base, width)
    check_range(base, "base")
    probability = logistic(
        float(coef[0]) + pixels @ engine.put(np.nan_to_num(coef[1:]).astype(width))
    )
    probability = xp.where(_is_fill(pixels, axis=1), xp.nan, probability)
    difference = probability - xp.where(xp.isinf(base), xp.nan, base)
    return {
        "probability": probability,
        "difference": difference,
        "changed": xp.abs(difference) > threshold,
    }
