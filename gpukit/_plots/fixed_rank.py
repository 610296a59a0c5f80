"""The figure of a fixed rank fit."""

from typing import Any

import numpy as np

from cpu_fallback.status import Status
from gpukit._plots.canvas import NotebookFigure
from gpukit._plots.parts import checked_index, one_series
from gpukit._result import bare

_MOST_LEVELS = 6


def fit_figure(fit: Any, index: Any) -> NotebookFigure:
    index, basis, figure = checked_index(fit, index), fit.basis, NotebookFigure(11, 4.6)
    status, nugget = (one_series(bare(field), index, 0) for field in (fit.status, fit.nugget))
    figure.suptitle(f"Fixed rank, {fit.method}: {Status(int(status)).name}, nugget {nugget:.4g}")
    knots, matrix = figure.subplots(1, 2, width_ratios=[3, 2])

    radii = np.unique(basis.radius)[::-1]
    levels = {f"radius {r:.4g}{' km' * basis.lonlat}": basis.radius == r for r in radii}
    places = np.column_stack([basis.knots, np.zeros(len(basis))])[:, :2]
    for k, (name, own) in enumerate(
        levels.items() if len(radii) <= _MOST_LEVELS else [("knots", ...)]
    ):
        knots.plot(*places[own].T, "o", markersize=9 / 1.8**k, label=name)
    names = ("longitude", "latitude") if basis.lonlat else ("x", "y")
    knots.set(title="Knots", xlabel=names[0], ylabel=names[1])
    knots.set_aspect("equal", adjustable="box" if basis.lonlat else "datalim")
    figure.legend(loc="outside lower left", ncols=3, frameon=False)

    covariance = one_series(bare(fit.covariance), index, 2)
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.where(sd > 0, sd, np.nan) / np.where(sd > 0, sd, np.nan)[:, None]
    image = matrix.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    matrix.set(title="Correlation of the coefficients", xlabel="function", ylabel="function")
    figure.colorbar(image, ax=matrix, shrink=0.8)
    return figure
