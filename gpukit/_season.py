"""Removing a seasonal cycle before a rank test."""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, transpose
from cpu_fallback.status import Status
from gpukit._arrays import to_float
from gpukit._engines.base import Engine
from gpukit.regression._basis import orthogonal_basis, to_design_units
from gpukit.regression._m import MEstimator

_BISQUARE = MEstimator.checked("bisquare", None)


class Season(NamedTuple):
    coef: Array  # of the harmonics
    cov: Array  # what their errors put into the covariance of intercept, slope and harmonics
    inflation: Array  # of the variance of a test for trend
    status: Array


def remove_season(engine: Engine, y: Array, design: Array) -> tuple[Array, Season]:
    """`y` less its harmonics. They are fitted along with a line, which stays in."""
    xp, width = (
        array_namespace(y),
        "float32" if y.dtype == array_namespace(y).float32 else "float64",
    )
    epsilon = float(xp.finfo(y.dtype).eps)
    basis, transform = orthogonal_basis(design, xp.isfinite(design[:, 0]))
    fit = _BISQUARE.solve(engine, y, to_float(basis, width), epsilon**0.6)
    coef, cov = to_design_units(transform, fit["coef"], fit["cov"])
    adjusted = y - apply_matrix(to_float(design[:, 2:], width), to_float(coef[:, 2:], width))

    wave_rounding = 1e-9 * xp.sum(xp.abs(coef[:, 2:]), axis=1)  # the design has ten decimals
    exact = (fit["status"] == int(Status.EXACT_FIT)) | (fit["scale"] <= wave_rounding)
    if bool(xp.any(exact)):
        # Ranks would take rounding errors for data.
        sizes = xp.abs(coef) * xp.max(xp.abs(design), axis=0)
        noise = (256 * epsilon * xp.sum(sizes, axis=1) + wave_rounding)[:, None]
        coef = xp.where(exact[:, None] & (sizes <= noise), 0.0, coef)
        line = apply_matrix(design[:, :2], coef[:, :2])
        clean = xp.astype(y, coef.dtype) - apply_matrix(design[:, 2:], coef[:, 2:])
        clean = xp.where(xp.abs(clean - line) <= noise, line, clean)
        adjusted = xp.where(exact[:, None], to_float(clean, width), adjusted)

    carried = linalg.whitening(cov[:, 2:, 2:]) @ cov[:, 2:, :]
    shared = transpose(carried) @ carried
    count = xp.astype(fit["count"], cov.dtype)
    inflation = cov[:, 1, 1] / (cov[:, 1, 1] - shared[:, 1, 1])
    inflation = inflation * (count - 2) / (count - design.shape[1])
    inflation = to_float(xp.where(inflation > 1, inflation, 1.0), width)
    status = xp.where(exact, int(Status.OK), fit["status"])
    return adjusted, Season(coef[:, 2:], shared, inflation, status)
