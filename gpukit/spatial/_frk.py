"""Fixed rank kriging, whose cost is linear in the number of sites."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.arrays import Array
from gpukit._arrays import float_width
from gpukit._checks import flag, one_of, whole_number
from gpukit._result import Result, bare, output, tally
from gpukit._series import map_series
from gpukit._text import Text, table
from gpukit.spatial._coordinates import Frame, as_coordinates, column_names, in_order
from gpukit.spatial._fields import as_fields, map_fields, standardised, trend_terms
from gpukit.spatial._frk_basis import PATCH, BisquareBasis, Design, lattice
from gpukit.spatial._frk_bins import BINNED
from gpukit.spatial._frk_model import Fitter, predict
from gpukit.spatial._prediction import Kriging

MAX_BINS = 4000
_BINS_PER_FUNCTION, _SITES_PER_BIN = 4, 8


@dataclass(frozen=True)
class Layout:
    """Builds the design at any places, as it was built at the sites."""

    frame: Frame
    basis: BisquareBasis
    trend: int
    extremes: np.ndarray  # of the trend's terms at the sites
    coord_names: tuple[str, ...]
    covariate_names: tuple[str, ...]

    def at(self, places: np.ndarray, terms: np.ndarray) -> Design:
        knots, radius = self.frame.embed(self.basis.knots), self.basis.radius / self.frame.scale
        return Design(self.frame.embed(places), standardised(terms, self.extremes), knots, radius)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FixedRankFit(Result):
    """Fields as trend + Σ ηⱼ basisⱼ + noise. It keeps no data, only matrices of the basis's size.

    Attributes
    ----------
    covariance : (..., r, r)
        Of the coefficients η. It is positive definite, unless the status is EXACT_FIT.
    nugget : (...)
        The variance of the noise, which includes all detail finer than the basis.
    count, status : (...)
        BOUNDARY means that the covariance or the nugget came out at nearly 0, and EXACT_FIT that
        the trend alone fits, as for a constant field.
    basis, method
    """

    covariance: Array = output("covariance of the basis's coefficients", "knot", "other_knot")
    nugget: Array = output("variance of the noise")
    count: Array = output("observations used")
    status: Array = output("outcome of the fit")
    basis: BisquareBasis
    method: str
    _layout: Layout
    _mean: Array
    _spread: Array
    _resources: dict[str, Any]

    def predict(self, points: Any, *, covariates: Any = None, smooth: bool = False) -> Kriging:
        """New observations at `points` (m, d); with `smooth`, the field without its noise.

        Errors allow for estimating the trend. The status is TOO_FEW at a point that no basis
        function reaches, and INVALID at one with a missing coordinate or covariate.
        """
        layout, lonlat = self._layout, self.basis.lonlat
        points = in_order(points, layout.coord_names)
        covariates = in_order(covariates, layout.covariate_names)
        places = as_coordinates(points, "points", lonlat=lonlat, columns=self.basis.knots.shape[1])
        terms = trend_terms(layout.frame, places, layout.trend, covariates)
        if extra := terms.shape[1] - layout.extremes.shape[1]:
            raise ValueError(
                "covariates must have the columns that the fit had; "
                f"got {abs(extra)} too {'many' if extra > 0 else 'few'}"
            )
        design, nugget = layout.at(places, terms), bare(self.nugget)
        arrays, engine = map_series(
            partial(predict, design, flag("smooth", smooth), float_width(nugget)),
            self._mean,
            [(self._spread, 2), (nugget[..., None], 1), (bare(self.status)[..., None], 1)],
            row_bytes=8 * (8 * len(places) + 3 * design.size * (PATCH + design.size)),
            **self._resources,
        )
        return Kriging._build(self._labels, engine=engine, _points=places, _lonlat=lonlat, **arrays)

    def summary(self) -> Text:
        """The variance at each resolution and the nugget; for a batch, their medians."""
        covariance, nugget, status = self._on_host("covariance", "nugget", "status")
        known, radius = np.isfinite(nugget), self.basis.radius
        heading = f"Fixed rank kriging, {self.method} ({self.engine} engine): {tally(status)}"
        if not known.any():
            return Text(heading)
        variance = np.median(np.diagonal(covariance[known], axis1=-2, axis2=-1), axis=0)
        rows: list[tuple[object, ...]] = [
            (f"{size:.4g}", np.sum(radius == size), float(variance[radius == size].mean()))
            for size in np.unique(radius)[::-1]
        ]
        rows.append(("nugget", "", float(np.median(nugget[known]))))
        header = ["radius" + " (km)" * self.basis.lonlat, "functions", "variance"]
        return Text(f"{heading}\n{table(header, rows)}")

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A Figure of the knots, and of the correlations of the field at `index`."""
        from gpukit._plots.fixed_rank import fit_figure

        return fit_figure(self, index)


def fit_fixed_rank(
    values: Any,
    coords: Any,
    *,
    basis: BisquareBasis | None = None,
    method: str = "reml",
    bins: int | None = None,
    trend: int = 0,
    covariates: Any = None,
    lonlat: bool | None = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> FixedRankFit:
    """Fit fields `values` (..., n), measured at `coords` (n, d), for `FixedRankFit.predict`.

    Parameters
    ----------
    basis : BisquareBasis, optional
        By default, `BisquareBasis.over(coords)`.
    method : "reml", "moments" or "robust"
        How the covariance is estimated. "reml" gives each resolution one variance, by restricted
        likelihood. "moments" fits a full matrix to moments in bins, by least squares. "robust"
        does so with median absolute deviations and least absolute deviations.
    bins : int, optional
        About how many bins those two use. By default 4 for each function, within 8 sites a bin.
    trend, covariates, lonlat, axis, dim, engine, memory
        As in `krige`. A basis remembers `lonlat`.
    """
    method = one_of("method", method, ("reml", *BINNED))
    lonlat = _lonlat(basis, lonlat)
    columns = None if basis is None else basis.knots.shape[1]
    series, sites = as_fields(values, coords, axis=axis, dim=dim, lonlat=lonlat, columns=columns)
    basis = BisquareBasis.over(sites, lonlat=lonlat) if basis is None else basis
    frame = Frame.around(sites, lonlat=lonlat)
    terms = trend_terms(frame, sites, trend, covariates)
    if np.isnan(terms[:, 0]).all():
        raise ValueError("no site has both its coordinates and all its covariates")
    extremes = np.array([np.nanmin(terms, 0), np.nanmax(terms, 0)])
    layout = Layout(frame, basis, trend, extremes, column_names(coords), column_names(covariates))
    design = layout.at(sites, terms)
    centres = _bin_centres(layout, sites[~np.isnan(terms[:, 0])], method, bins)
    resources: dict[str, Any] = {"engine": engine, "memory": memory}
    arrays, name = map_fields(
        Fitter(design, method, centres),
        series.values,
        field_bytes=8 * (6 * len(sites) + 6 * design.size**2),
        **resources,
    )
    described = {"basis": basis, "method": method, "_layout": layout, "_resources": resources}
    return FixedRankFit._build(series.labels, engine=name, **described, **arrays)


def _lonlat(basis: BisquareBasis | None, lonlat: bool | None) -> bool:
    if basis is None:
        return lonlat is not None and flag("lonlat", lonlat)
    if not isinstance(basis, BisquareBasis):
        raise TypeError(f"basis must be a BisquareBasis; got {basis!r}")
    if lonlat is not None and flag("lonlat", lonlat) != basis.lonlat:
        raise ValueError(f"the basis has lonlat={basis.lonlat}; got lonlat={lonlat}")
    return basis.lonlat


def _bin_centres(layout: Layout, sites: np.ndarray, method: str, bins: Any) -> np.ndarray | None:
    rank = len(layout.basis)
    if method not in BINNED:
        if bins is not None:
            raise ValueError(f"bins is for the methods 'moments' and 'robust'; got {method!r}")
        return None
    if bins is None:
        bins = min(_BINS_PER_FUNCTION * rank, len(sites) // _SITES_PER_BIN, MAX_BINS)
    if whole_number("bins", bins, maximum=MAX_BINS) <= rank:
        raise ValueError(
            f"method={method!r} needs more bins than the {rank} basis functions; {len(sites):,} "
            f"sites have {bins}. Use a smaller basis, or method='reml'"
        )
    return layout.frame.embed(lattice(sites, bins, layout.basis.lonlat, edges=False)[0])
