"""Figures of generalised linear models and of simultaneous tests."""

from typing import TYPE_CHECKING

import numpy as np

from cpu_fallback.status import Status
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.fits import _DATA, _FIT, _one
from gpukit._result import bare

if TYPE_CHECKING:
    from gpukit.glm._result import LinkedFit


def series_figure(fit: "LinkedFit", index: int | tuple[int, ...]) -> NotebookFigure:
    """Data with the fitted mean, and Pearson's residuals against that mean."""
    index, batch = tuple(np.atleast_1d(index).astype(int).tolist()), tuple(fit.status.shape)
    if len(index) != len(batch) or any(not -n <= k < n for k, n in zip(index, batch, strict=True)):
        raise ValueError(f"index must pick one series of a batch of shape {batch}; got {index}")
    model, family = fit._model, fit._family
    y, offset, weights, coef = (
        _one(values, index, 1) for values in (model.series.values, *fit._columns, bare(fit.coef))
    )
    scale, k, status = (
        _one(bare(v), index, 0) for v in (fit.scale, fit.variance_parameter, fit.status)
    )
    design = _one(model.observed.matrix, index, 2)
    y, x, label = np.where(weights > 0, y, np.nan), design @ coef + offset, "linear predictor"
    with np.errstate(all="ignore"):
        at = family.moments(x, np.nan_to_num(k))
        residual = family.standardised(y, at, weights) / scale
    varying = [j for j, term in enumerate(fit.terms) if term != "intercept"]
    if len(varying) == 1 and np.unique(offset[np.isfinite(y)]).size <= 1:
        x, label = design[:, varying[0]], fit.terms[varying[0]]

    figure = NotebookFigure(11, 4)
    figure.suptitle(f"{fit.method}: {Status(int(status)).name}")
    data, residuals = figure.subplots(1, 2)
    order = np.argsort(x)
    data.plot(x, y, ".", color=_DATA, markersize=4, label="data")
    data.plot(x[order], at.mean[order], color=_FIT, linewidth=1.2, label="fitted mean")
    data.set(xlabel=literal(label), ylabel=literal(fit._labels.units.get("y", "response")))
    data.legend(frameon=False)
    residuals.plot(at.mean, residual, ".", color=_DATA, markersize=4)
    residuals.axhline(0, color=_FIT, linewidth=1)
    residuals.set(xlabel="fitted mean", ylabel="Pearson residual / scale")
    return figure
