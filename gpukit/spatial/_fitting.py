"""Fitting variogram models by weighted least squares."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from cpu_fallback.kriging import Shape, semivariance
from cpu_fallback.status import Status
from gpukit import _threads
from gpukit._checks import between, flag, one_of
from gpukit.spatial._matern import matern_table
from gpukit.spatial._models import Exponential, Linear, Matern, Spherical, VariogramModel, stretch
from gpukit.spatial._search import minimise
from gpukit.spatial._variogram import Variogram, pooled

MODELS: dict[str, Any] = {
    "spherical": Spherical,
    "exponential": Exponential,
    "matern": Matern,
    "linear": Linear,
}
WEIGHTS = ("distance", "cressie", "pairs")
_SMOOTHNESS = (0.3, 0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.5, 5.0)
# Ranges are in units of the farthest bin. The angle's grid overlaps itself, so it has no edge.
_GRIDS = {
    "log_range": np.linspace(math.log(1e-3), math.log(10), 49),
    "angle": np.linspace(-90, 270, 25),
    "log_ratio": np.linspace(math.log(0.05), 0, 13),
}
_ELLIPSES = np.array(list(product(range(0, 180, 15), _GRIDS["log_ratio"][1::2])))
_REWEIGHTINGS = 8
_VALUES_AT_ONCE = 2**20


def fit_variogram(
    empirical: Variogram,
    *,
    model: str = "spherical",
    weights: str = "distance",
    nugget: float | None = None,
    smoothness: float | str | None = None,
    anisotropic: bool | None = None,
    pool: bool = False,
) -> Any:
    """The "spherical", "exponential", "matern" or "linear" model closest to a `variogram`.

    It needs no starting values. A bin weighs its pairs over its squared "distance", its pairs
    over the model's squared value ("cressie"), or just its "pairs". `nugget` fixes the nugget.
    Matérn's `smoothness` is 1.5, another number, or "auto" for the best of nine from 0.3 to 5.
    Anisotropy is fitted if there are three directions or more.

    A batch gives arrays of parameters, or with `pool` one model for all. The model's `status` is
    BOUNDARY if the bins do not determine its range: they are flat, or never level off.
    """
    if not isinstance(empirical, Variogram):
        raise TypeError(f"empirical must come from variogram(); got {type(empirical).__name__}")
    kind = MODELS[one_of("model", model, MODELS)]
    one_of("weights", weights, WEIGHTS)
    if nugget is not None and nugget != 0:
        nugget = between("nugget", nugget, 0)
    turns = _turns(empirical, anisotropic)
    free = ("log_range",) * (kind is not Linear) + ("angle", "log_ratio") * (turns is not None)
    arrays = empirical._by_direction()
    batch = () if flag("pool", pool) else arrays[0].shape[:-2]
    count, distance, gamma = (
        a.reshape(math.prod(batch), *a.shape[-2:]).astype(float)
        for a in (pooled(*arrays) if pool else arrays)
    )
    filled = (count > 0) & np.isfinite(gamma)
    needed, bins = len(free) + 1 + (nugget is None), filled.sum(axis=(1, 2))
    if not batch and bins[0] < needed:
        raise ValueError(
            f"this {model} model needs {needed} bins that hold pairs; the variogram has {bins[0]}. "
            "Use more sites, or a longer cutoff"
        )

    count, distance, gamma = (np.where(filled, a, 0) for a in (count, distance, gamma))
    width, height = (a.max(axis=(1, 2), keepdims=True) for a in (distance, gamma))
    constant = height[:, 0, 0] == 0
    width, height = np.where(width > 0, width, 1), np.where(height > 0, height, 1)
    if weights == "distance":  # a bin of coincident sites must not take all the weight
        count = count / (np.maximum(distance, empirical.edges[1:] / 20) / width) ** 2
    problem = _Bins(
        lag=distance / width,
        gamma=gamma / height,
        weights=count,
        nugget=None if nugget is None else nugget / height[:, 0],
        turns=turns,
        free=free,
        shape=kind._shape,
    )
    with np.errstate(all="ignore"):
        found = _best_of(problem, _smoothness(kind, smoothness), reweight=weights == "cressie")

    # A rise that too few bins see could be any mix of nugget and short range.
    at_edge = (found["amplitude"] == 0) | (found["rising"] < 1 + (nugget is None))
    for name, ends in (("log_range", [0, -1]), ("log_ratio", [0])):
        at_edge |= name in free and np.isin(found[name], _GRIDS[name][ends])
    causes = [bins < needed, constant, at_edge]
    status = np.select(causes, [Status.TOO_FEW, Status.CONSTANT, Status.BOUNDARY], Status.OK)
    fitted = _parameters(kind, found, width[:, 0, 0], height[:, 0, 0])
    return kind(
        **{k: np.where(bins < needed, np.nan, v).reshape(batch) for k, v in fitted.items()},
        status=status.astype(np.uint8).reshape(batch) if batch else Status(status[0]),
        lonlat=empirical.lonlat,
    )


def _turns(empirical: Variogram, anisotropic: bool | None) -> np.ndarray | None:
    """Angles (directions, 1, rays) spread over each sector, or None for an isotropic fit."""
    angles = empirical.directions
    distinct = 0 if angles is None else len(np.unique(angles % 180))
    if not (distinct >= 3 if anisotropic is None else flag("anisotropic", anisotropic)):
        return None
    if distinct < 3:
        raise ValueError(
            "anisotropy needs a variogram in 3 directions or more, such as "
            f"directions=[0, 45, 90, 135]; this has {distinct}"
        )
    return empirical._rays()[:, None, :]


def _smoothness(kind: type[VariogramModel], given: Any) -> tuple[float, ...]:
    if kind is not Matern and given is not None:
        raise ValueError("smoothness belongs to model='matern'")
    if isinstance(given, str):
        one_of("smoothness", given, ["auto"])
        return _SMOOTHNESS
    return (1.5 if given is None else float(Matern(1, 1, smoothness=given).smoothness),)


def _parameters(
    kind: type[VariogramModel], found: dict[str, np.ndarray], width: np.ndarray, height: np.ndarray
) -> dict[str, np.ndarray]:
    """What the search found, in the data's units."""
    fitted = {"nugget": found["nugget"] * height}
    if "angle" in found:
        fitted |= {"angle": found["angle"] % 180, "ratio": np.exp(found["log_ratio"])}
        width = width * _typical_stretch(fitted["ratio"])
    if kind is Linear:
        return fitted | {"slope": found["amplitude"] * height / width}
    if kind is Matern:
        fitted["smoothness"] = found["smoothness"]
    reach = np.exp(found["log_range"]) * width
    return fitted | {"partial_sill": found["amplitude"] * height, "range": reach}


def _typical_stretch(ratio: np.ndarray) -> np.ndarray:
    """The search holds the range of a typical direction, which hardly depends on the ratio."""
    return stretch(45, ratio)


@dataclass(frozen=True, kw_only=True)
class _Bins:
    """Variograms (fields, directions, bins) that reach 1 in both lag and gamma."""

    lag: np.ndarray
    gamma: np.ndarray
    weights: np.ndarray
    nugget: np.ndarray | None
    turns: np.ndarray | None
    free: tuple[str, ...]
    shape: Shape

    def part(self, span: slice) -> "_Bins":
        own = {name: getattr(self, name) for name in ("lag", "gamma", "weights", "nugget")}
        return replace(self, **{k: v[span] for k, v in own.items() if v is not None})

    def curves(self, candidates: np.ndarray, smoothness: float) -> np.ndarray:
        """The shape at each bin, averaged over its sector: (fields, candidates, all bins)."""
        at = {name: candidates[..., k, None, None, None] for k, name in enumerate(self.free)}
        lag = self.lag[:, None, :, :, None] / np.exp(at.get("log_range", 0))
        if self.turns is not None:
            ratio = np.exp(at["log_ratio"])
            lag = lag * (stretch(self.turns - at["angle"], ratio) / _typical_stretch(ratio))
        table = matern_table(smoothness) if self.shape == Shape.TABULATED else None
        curves = semivariance(lag, self.shape, table).mean(axis=-1)
        return curves.reshape(*curves.shape[:2], math.prod(curves.shape[2:]))

    def regress(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best nugget and amplitude, neither negative, and the cost that they leave."""
        layout = len(curves), 1, curves.shape[2]
        gamma, weights = self.gamma.reshape(layout), self.weights.reshape(layout)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.vecdot(weights, values) / weights.sum(axis=-1)

        level, nugget = mean(gamma), self.nugget
        if nugget is None:
            centred = curves - mean(curves)[..., None]
            variance = mean(centred**2)
            slope = np.where(
                variance > 1e-12 * mean(curves**2), mean(centred * gamma) / variance, 0
            )
            nugget = np.clip(level - slope * mean(curves), 0, level)
        rest = gamma - nugget[..., None]
        amplitude = mean(curves * rest) / mean(curves**2)
        amplitude = np.where((amplitude > 0) & (nugget != level), amplitude, 0)
        cost = mean((rest - amplitude[..., None] * curves) ** 2)
        return np.broadcast_to(nugget, cost.shape), amplitude, cost

    def cost(self, smoothness: float, candidates: np.ndarray) -> np.ndarray:
        return self.regress(self.curves(candidates, smoothness))[2]

    def search(self, smoothness: float) -> np.ndarray:
        """The best values (fields, free). Anisotropy starts from the best isotropic range."""
        if not self.free:
            return np.empty((len(self.lag), 0))
        starts = None
        if self.turns is not None:
            ranges = replace(self, turns=None, free=self.free[:-2]).search(smoothness)
            starts = np.empty((len(ranges), len(_ELLIPSES), len(self.free)))
            starts[..., :-2], starts[..., -2:] = ranges[:, None], _ELLIPSES
        grids = [_GRIDS[name] for name in self.free]
        return minimise(partial(self.cost, smoothness), grids, 1e-6, starts)

    def fit(self, smoothness: float, *, reweight: bool) -> dict[str, np.ndarray]:
        bins = self
        for _ in range(_REWEIGHTINGS if reweight else 1):
            best = bins.search(smoothness)
            curves = bins.curves(best[:, None], smoothness)
            nugget, amplitude, cost = (values[:, 0] for values in bins.regress(curves))
            fitted = nugget[:, None] + amplitude[:, None] * curves[:, 0]
            floored = np.maximum(fitted.reshape(self.lag.shape), 1e-6)
            bins = replace(self, weights=self.weights / floored**2)
        if reweight:
            cost = np.sum(bins.weights * (self.gamma - floored) ** 2, axis=(1, 2))
        found = {"nugget": nugget, "amplitude": amplitude, "cost": cost}
        rising = (curves.reshape(self.lag.shape) < 0.99) | (self.shape == Shape.LINEAR)
        found["rising"] = np.sum(rising & (self.weights > 0), axis=(1, 2))
        found |= dict(zip(self.free, best.T, strict=True))
        return found | {"smoothness": np.full(len(cost), smoothness)}


def _best_of(bins: _Bins, ladder: tuple[float, ...], *, reweight: bool) -> dict[str, np.ndarray]:
    """Each field's fit with the smoothness that suits it best."""
    candidates = (
        len(_GRIDS["log_range"]) if bins.turns is None else bins.turns.shape[-1] * len(_ELLIPSES)
    )
    step = max(1, _VALUES_AT_ONCE // (candidates * math.prod(bins.lag.shape[1:])))
    parts = []
    for span in _threads.spans(len(bins.lag), step):
        fits = [bins.part(span).fit(smoothness, reweight=reweight) for smoothness in ladder]
        best = np.argmin([fit["cost"] for fit in fits], axis=0)
        parts.append({name: np.choose(best, [fit[name] for fit in fits]) for name in fits[0]})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
