"""Families: what each allows, where its fit starts, and how well it fits."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.glm_family import (
    Link,
    Moments,
    Variance,
    moments,
    raw_residual,
    times_log,
    within,
)
from cpu_fallback.special import special
from gpukit._checks import between, one_of


class _Kind(NamedTuple):
    variance: Variance
    links: tuple[str, ...]  # the default first
    dispersion: float | None  # None if it is estimated by default
    parameter: str | None = None  # the variance function, if that has one


_COUNT_LINKS, _POSITIVE_LINKS = ("log", "identity", "sqrt"), ("log", "identity", "sqrt", "inverse")
_KINDS = {
    "gaussian": _Kind(Variance.CONSTANT, ("identity", "log", "inverse", "sqrt"), None),
    "binomial": _Kind(Variance.BINOMIAL, ("logit", "probit", "cloglog", "log", "identity"), 1.0),
    "poisson": _Kind(Variance.QUADRATIC, _COUNT_LINKS, 1.0),
    "gamma": _Kind(Variance.SQUARE, _POSITIVE_LINKS, None),
    "negative-binomial": _Kind(Variance.QUADRATIC, _COUNT_LINKS, 1.0, "μ + k μ²"),
    "quadratic": _Kind(Variance.QUADRATIC, _COUNT_LINKS, None, "φ (μ + k μ²)"),
    "power": _Kind(Variance.POWER, _POSITIVE_LINKS, None, "φ μ^k"),
}


@dataclass(frozen=True)
class Family:
    name: str
    link: Link
    dispersion: float | None  # None if it is to be estimated
    parameter: float | None  # likewise

    @classmethod
    def checked(cls, name: Any, link: Any, dispersion: Any, parameter: Any) -> Self:
        name = name.replace("_", "-") if isinstance(name, str) else name
        kind = _KINDS[one_of("family", name, _KINDS)]
        link = kind.links[0] if link is None else one_of(f"the {name} link", link, kind.links)
        if dispersion is None:
            dispersion = kind.dispersion
        elif isinstance(dispersion, str):
            if dispersion != "estimate":
                raise ValueError(f"dispersion must be a number or 'estimate'; got {dispersion!r}")
            dispersion = None
        else:
            dispersion = between("dispersion", dispersion, 0)
        if kind.parameter is None and parameter is not None:
            raise ValueError(f"the {name} family has no variance_parameter; got {parameter!r}")
        if kind.parameter is None or parameter == 0:
            parameter = 0.0
        elif parameter is not None:
            parameter = between("variance_parameter", parameter, 0)
        return cls(name, Link[link.upper()], dispersion, parameter)

    @property
    def variance(self) -> Variance:
        return _KINDS[self.name].variance

    @property
    def formula(self) -> str | None:
        """The variance function, if it has a parameter."""
        return _KINDS[self.name].parameter

    @property
    def bounded(self) -> bool:
        """Whether finite coefficients can put a mean on the edge of its range."""
        if self.variance == Variance.BINOMIAL:
            return self.link <= Link.LOG
        return self.variance != Variance.CONSTANT and self.link in (Link.IDENTITY, Link.SQRT)

    def __str__(self) -> str:
        return f"{self.name} family, {self.link.name.lower()} link"

    def moments(self, eta: Array, parameter: Array) -> Moments:
        return moments(eta, self.link, self.variance, parameter[..., None])

    def standardised(self, y: Array, at: Moments, weights: Array) -> Array:
        """Pearson's residuals, for a dispersion of 1."""
        xp = array_namespace(y)
        return raw_residual(y, at, self.variance) * xp.sqrt(weights / at.variance)

    def forbids(self, y: Array) -> Array:
        xp = array_namespace(y)
        if self.variance == Variance.CONSTANT:
            return xp.zeros_like(y, dtype=xp.bool)
        if self.variance == Variance.BINOMIAL:
            return (y < 0) | (y > 1)
        return y <= 0 if self.variance == Variance.SQUARE else y < 0

    def at_infinity(self, y: Array) -> Array:
        """The responses that the mean reaches only as the linear predictor grows for ever."""
        if self.link > Link.LOG:
            return (y <= 0) | (y >= 1)
        return (y <= 0) & (self.link in (Link.LOG, Link.INVERSE))

    def linked(self, y: Array, typical: Array) -> Array:
        """The link of responses, drawn in from the ends of its range. `typical` is their size."""
        xp, link = array_namespace(y), self.link
        if self.variance == Variance.BINOMIAL:
            y = within(y, 0.15, 0.85)
        elif self.variance != Variance.CONSTANT or link != Link.IDENTITY:
            floor = xp.where(typical > 0, typical / 2, 0.5)
            if self.variance == Variance.QUADRATIC:
                y = xp.maximum(y, xp.where(floor < 0.5, floor, 0.5))
            else:
                y = xp.where(y > 0, y, floor)
        if link == Link.LOG:
            return xp.log(y)
        if link == Link.LOGIT:
            return xp.log(y / (1 - y))
        if link == Link.PROBIT:
            return special("ndtri", y)
        if link == Link.CLOGLOG:
            return xp.log(-xp.log1p(-y))
        return 1 / y if link == Link.INVERSE else xp.sqrt(y) if link == Link.SQRT else y

    def log_densities(
        self, y: Array, at: Moments, weights: Array, parameter: Array, dispersion: Array
    ) -> Array:
        """NaN for a family that gives only a mean and a variance."""
        xp, mean, k = array_namespace(y), at.mean, parameter[..., None]
        precision = weights / dispersion[..., None]
        if self.name == "gaussian":
            return (xp.log(precision / (2 * math.pi)) - precision * (y - mean) ** 2) / 2
        if self.name == "gamma":
            scaled = precision * y / mean
            return precision * xp.log(scaled) - scaled - xp.log(y) - special("gammaln", precision)
        if self.dispersion != 1 or self.name in ("power", "quadratic"):
            return y * xp.nan
        if self.name == "binomial":
            hits, misses = weights * y, weights * (1 - y)
            ways = _log_factorial(weights) - _log_factorial(hits) - _log_factorial(misses)
            return ways + times_log(hits, mean) + times_log(misses, at.rest)
        extra = -mean
        if self.parameter != 0:
            rising = special("gammaln", y + 1 / k) - special("gammaln", 1 / k) + y * xp.log(k)
            extra = xp.where(k > 0, rising - (y + 1 / k) * xp.log1p(k * mean), extra)
        return weights * (times_log(y, mean) - _log_factorial(y) + extra)


def _log_factorial(values: Array) -> Array:
    return special("gammaln", values + 1)
