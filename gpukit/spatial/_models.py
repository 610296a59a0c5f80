"""Variogram models."""

import math
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from cpu_fallback.arrays import Array
from cpu_fallback.kriging import TABLE_TERMS, Shape, semivariance
from cpu_fallback.status import Status
from gpukit._arrays import as_array, float_width, move, to_float, to_host
from gpukit.spatial._matern import matern_table

_NOT_NEGATIVE = (0.0, math.inf, "finite and at least 0")
_ALLOWED = {
    "angle": (-360.0, 360.0, "within ±360 degrees"),
    "range": (1e-300, math.inf, "finite and above 0"),
    "ratio": (1e-300, 1.0, "above 0 and at most 1"),
    "smoothness": (0.1, 10.0, "from 0.1 to 10"),
}


@dataclass(frozen=True, repr=False)
class VariogramModel:
    """What the models share. Call one on distances for its semivariances.

    Each parameter is a number, or an array with one for each field of a batch. With geometric
    anisotropy, the field varies most slowly along `angle` (degrees clockwise from north, the
    second coordinate), and its range across that is `ratio` times as long. A fitted model also
    has a `status`, and remembers whether its coordinates were `lonlat`.
    """

    _shape: ClassVar[Shape]
    _: KW_ONLY
    angle: Any = 0.0
    ratio: Any = 1.0
    status: Any = field(default=Status.OK, compare=False)
    lonlat: bool | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name, given in self._parameters().items():
            value = np.array(to_host(as_array(given, name)), dtype=float)
            low, high, wanted = _ALLOWED.get(name, _NOT_NEGATIVE)
            # In a batch, NaN marks a field that has no model.
            known = value[~np.isnan(value)] if value.ndim else value[None]
            if (wrong := ~(np.isfinite(known) & (known >= low) & (known <= high))).any():
                raise ValueError(f"{name} must be {wanted}; got {known[wrong][0]}")
            object.__setattr__(self, name, value if value.ndim else float(value))
        shapes = {name: np.shape(value) for name, value in self._parameters().items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"the parameters' shapes do not broadcast: {shapes}") from None

    def __call__(self, distance: Any, direction: float | None = None) -> Array:
        """Semivariances (fields..., distances...) along `direction`; by default along `angle`."""
        given = as_array(distance, "distance")
        lag = np.abs(to_float(to_host(given), "float64"))
        rows = self._rows()
        gamma = np.full((*rows.shape[:-1], *lag.shape), np.nan)
        for index in np.ndindex(rows.shape[:-1]):
            if (model := self._with(rows[index])) is not None:
                turn = 0 if direction is None else direction - model.angle
                amplitude, reach = model._scales()
                stretched = lag * stretch(turn, model.ratio) / reach
                rise = amplitude * semivariance(np.asarray(stretched), self._shape, model._table())
                gamma[index] = np.where(lag == 0, 0, model._parameters()["nugget"] + rise)
        return move(gamma.astype(float_width(given)), given)

    def __repr__(self) -> str:
        shown = self._parameters()
        if np.all(self.ratio == 1):
            del shown["angle"], shown["ratio"]
        with np.printoptions(precision=4, threshold=6):
            words = [f"{k}={v}" if np.ndim(v) else f"{k}={v:.6g}" for k, v in shown.items()]
        if isinstance(self.status, Status) and self.status != Status.OK:
            words.append(f"status={self.status.name}")
        return f"{type(self).__name__}({', '.join(words + ['lonlat=True'] * bool(self.lonlat))})"

    def _parameters(self) -> dict[str, Any]:
        declared = sorted((f for f in fields(self) if f.compare), key=lambda f: bool(f.kw_only))
        return {f.name: getattr(self, f.name) for f in declared}

    def _rows(self) -> np.ndarray:
        """The parameters, (fields..., parameters)."""
        return np.stack(np.broadcast_arrays(*self._parameters().values()), axis=-1)

    def _with(self, row: np.ndarray) -> Self | None:
        """The model of one field, if it has one."""
        if np.isnan(row).any():
            return None
        return replace(self, **dict(zip(self._parameters(), row, strict=True)), status=Status.OK)

    def _scales(self, unit: float = 1.0) -> tuple[float, float]:
        """What multiplies the shape and what divides distances, if those are in this `unit`."""
        raise NotImplementedError

    def _table(self) -> np.ndarray:
        return np.zeros((1, TABLE_TERMS))


def stretch(turn: Any, ratio: Any) -> Any:
    """How much longer a distance counts, `turn` degrees from the longest axis."""
    return np.hypot(np.cos(np.radians(turn)), np.sin(np.radians(turn)) / ratio)


@dataclass(frozen=True, repr=False)
class BoundedModel(VariogramModel):
    partial_sill: Any
    range: Any
    nugget: Any = 0.0

    @property
    def sill(self) -> Any:
        """The variance of the field: partial sill plus nugget."""
        return self.partial_sill + self.nugget

    def _scales(self, unit: float = 1.0) -> tuple[float, float]:
        return self.partial_sill, self.range / unit


@dataclass(frozen=True, repr=False)
class Spherical(BoundedModel):
    """nugget + partial_sill (1.5 x - 0.5 x³), with x = min(distance / range, 1)."""

    _shape = Shape.SPHERICAL


@dataclass(frozen=True, repr=False)
class Exponential(BoundedModel):
    """nugget + partial_sill (1 - exp(-distance / range)). It nears the sill at three ranges."""

    _shape = Shape.EXPONENTIAL


@dataclass(frozen=True, repr=False)
class Matern(BoundedModel):
    """nugget + partial_sill (1 - 2 (x/2)^v K_v(x) / Γ(v)), with x = distance / range.

    v is the `smoothness`; 0.5 gives the exponential model.
    """

    _shape = Shape.TABULATED
    smoothness: Any = 1.5

    def _table(self) -> np.ndarray:
        return matern_table(self.smoothness)


@dataclass(frozen=True, repr=False)
class Linear(VariogramModel):
    """nugget + slope distance. It has no sill, so simple kriging cannot use it."""

    _shape = Shape.LINEAR
    slope: Any
    nugget: Any = 0.0

    def _scales(self, unit: float = 1.0) -> tuple[float, float]:
        return self.slope * unit, 1.0


@dataclass(frozen=True, repr=False)
class ThinPlate(VariogramModel):
    """The generalised covariance scale h² log h / 8π, which needs a linear trend.

    Kriging with it gives the thin-plate spline whose smoothing is nugget / scale.
    """

    _shape = Shape.THIN_PLATE
    scale: Any = 1.0
    nugget: Any = 0.0

    def _scales(self, unit: float = 1.0) -> tuple[float, float]:
        return self.scale * unit**2, 1.0  # the rest, a multiple of h², is cancelled by the trend
