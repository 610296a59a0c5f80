"""PyTorch gradients of M-estimates."""

import torch

from cpu_fallback.arrays import Array, apply_matrix, diagonal, nanmedian
from cpu_fallback.irls import NORMAL_MAD, covariance, has_errors, root_mean_square
from cpu_fallback.loss import Loss, weight
from cpu_fallback.status import Status
from gpukit._arrays import move, to_float, widest_float
from gpukit._engines.base import Arrays
from gpukit._implicit import implicit_solution, with_gradient_of
from gpukit.regression._basis import orthogonal_basis, to_design_units


def attach_gradients(fit: Arrays, y: Array, design: Array, loss: Loss, c: float) -> Arrays:
    """coef, scale, cov and se as functions of `y` and `design`.

    Only series with standard errors pass a gradient, so one failure cannot spread NaN to the rest.
    """
    batch, (length, terms), width = fit["status"].shape, design.shape[-2:], widest_float(y)
    good = torch.nonzero(has_errors(fit["status"].reshape(-1)))[:, 0]
    plain = fit["status"].reshape(-1)[good] == int(Status.NOT_ROBUST)
    y = to_float(y, width).expand(*batch, length).reshape(-1, length)[good]
    x = to_float(move(design, y), width).expand(*batch, length, terms)
    x = x.reshape(-1, length, terms)[good]
    present = y.isfinite() & x.isfinite().all(-1)
    y, x = torch.where(present, y, 0), torch.where(present[..., None], x, 0)
    used = present.to(y.dtype)

    # The unknowns are a correction to the coefficients, in an orthogonal basis, and the scale.
    _, transform = orthogonal_basis(x.detach(), present)
    basis = x @ transform
    start = y - apply_matrix(x, to_float(fit["coef"], width).reshape(-1, terms)[good])

    def limit(scale: Array) -> Array:
        return torch.where(plain, torch.inf, c * scale)

    def equations(unknowns: Array) -> Array:
        residual, scale = start - apply_matrix(basis, unknowns[:, :-1]), unknowns[:, -1]
        u = residual / limit(scale)[:, None]
        score = apply_matrix(basis.mT, used * residual * weight(loss, u))
        mad = nanmedian(torch.where(present, residual.abs(), torch.nan)) / NORMAL_MAD
        spread = torch.where(plain, root_mean_square(residual, used, terms), mad)
        return torch.cat([score, (scale - spread)[:, None]], dim=-1)

    scale = to_float(fit["scale"], width).reshape(-1, 1)[good]
    unknowns = implicit_solution(
        equations, torch.cat([scale.new_zeros(len(good), terms), scale], 1)
    )
    correction, scale = unknowns[:, :-1], unknowns[:, -1]
    cov = covariance(start - apply_matrix(basis, correction), used, basis, limit(scale), loss)
    coef, cov = to_design_units(transform, correction, cov)
    smooth = {"coef": coef, "scale": scale, "cov": cov, "se": diagonal(cov).sqrt()}
    return {name: with_gradient_of(fit[name], value, good) for name, value in smooth.items()}
