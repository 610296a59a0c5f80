"""The exact Gaussian likelihood of a stationary autoregression, and its maximum.

It is the likelihood given the first p values, times theirs under the stationary law. Both come
from sums of products, so a step costs the same at any length. Each unbroken run starts afresh.
"""

import math
from dataclasses import dataclass
from typing import Self

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, diagonal, identity, indices, transpose
from cpu_fallback.linalg import inverse, whitening
from gpukit.timeseries._moments import Centred, log_determinant, only_where, outer, resolution

_MAX_STEPS, _MAX_HALVINGS, _MAX_DOUBLINGS = 200, 30, 32


def companion(coef: Array) -> Array:
    """The matrix that moves (lag 1, ..., lag p) on by one time, from `coef` (batch, d, p d)."""
    xp, (batch, d, size) = array_namespace(coef), coef.shape
    shift = xp.broadcast_to(identity(size, coef)[: size - d, :], (batch, size - d, size))
    return xp.concat([coef, shift], axis=1)


def total_effect(coef: Array) -> Array:
    """I − A₁ − ... − Aₚ, which takes the mean to the intercept."""
    xp, (batch, d, size) = array_namespace(coef), coef.shape
    return identity(d, coef) - xp.sum(xp.reshape(coef, (batch, d, size // d, d)), axis=2)


@dataclass(frozen=True)
class Likelihood:
    windows: Array  # Σ z z' for z = (1, lags, now)
    starts: Array  # the same for (1, lags), at the first window of each run
    d: int

    @classmethod
    def of(cls, series: Centred, order: int, windows: Array) -> Self:
        xp, d, whole = array_namespace(windows), series.values.shape[1], series.complete(order)
        first = xp.concat([whole[..., :1], whole[..., 1:] & ~whole[..., :-1]], axis=-1)
        return cls(windows, series.window_sums(order, first)[:, :-d, :-d], d)

    def unpack(self, point: Array) -> tuple[Array, Array, Array]:
        """The mean, coefficients and noise covariance in a vector of parameters."""
        xp, d, batch = array_namespace(point), self.d, point.shape[0]
        coef = xp.reshape(point[:, d : -d * d], (batch, d, self.starts.shape[-1] - 1))
        noise = xp.reshape(point[:, -d * d :], (batch, d, d))
        return point[:, :d], coef, (noise + transpose(noise)) / 2

    def cost(self, point: Array) -> tuple[Array, Array]:
        """Minus the log-likelihood, up to a constant, and its gradient. NaN if not stationary."""
        xp, d = array_namespace(point), self.d
        mean, coef, noise = self.unpack(point)
        size, count, runs = coef.shape[-1], self.windows[:, :1, :1], self.starts[:, :1, :1]
        sums, products = _about(self.windows, mean)
        start_sums, start_products = _about(self.starts, mean)

        to_error = xp.concat([-coef, xp.broadcast_to(identity(d, coef), noise.shape)], axis=-1)
        cross = to_error @ products
        value, precision, by_noise = _gaussian(noise, cross @ transpose(to_error), count)
        pull = apply_matrix(precision @ to_error, sums)
        by_mean = -apply_matrix(transpose(total_effect(coef)), pull)

        step, top = companion(coef), identity(size, coef)[:d, :]
        powers = _powers(step)
        stationary = _accumulate(powers, transpose(top) @ noise @ top)
        start_value, start_precision, by_stationary = _gaussian(stationary, start_products, runs)
        adjoint = _accumulate([transpose(power) for power in powers], by_stationary)
        by_coef = 2 * adjoint[:, :d, :] @ step @ stationary - precision @ cross[..., :size]
        start_pull = xp.reshape(apply_matrix(start_precision, start_sums), (-1, size // d, d))
        by_mean = by_mean - xp.sum(start_pull, axis=1)
        return value + start_value, _pack(by_mean, by_coef, by_noise + adjoint[:, :d, :d])

    def maximise(self, coef: Array, noise: Array, spread: Array) -> tuple[Array, Array, Array]:
        """BFGS from least squares, whose lags have the inverse `spread`.

        Returns the parameters, their cost, and which series converged.
        """
        xp, d = array_namespace(coef), self.d
        lag = xp.astype(indices(coef.shape[-1], coef) // d + 1, coef.dtype)
        usable = ~xp.isnan(log_determinant(whitening(noise, resolution(noise))))
        for attempt in range(12):  # draw the roots in until the start is stationary
            point = _pack(xp.zeros_like(noise[:, 0, :]), coef, noise)
            value, gradient = self.cost(point)
            outside = usable & xp.isnan(value)
            if not xp.any(outside):
                break
            coef = xp.where(outside[:, None, None], coef * 0.99 ** (2**attempt * lag), coef)

        curvature = self._inverse_information(coef, noise, spread)
        tol = resolution(coef) * self.windows[:, 0, 0]
        active = ~xp.isnan(value)
        for _ in range(_MAX_STEPS):
            direction = -apply_matrix(curvature, gradient)
            gain = -xp.vecdot(direction, gradient)
            active = active & (gain > tol)
            if not xp.any(active):
                break
            before, slope, waiting = point, gradient, active
            for halving in range(_MAX_HALVINGS):
                trial = xp.where(waiting[:, None], before + direction / 2**halving, point)
                new_value, new_gradient = self.cost(trial)
                taken = waiting & (new_value <= value - 1e-4 * gain / 2**halving)
                point = xp.where(taken[:, None], trial, point)
                gradient = xp.where(taken[:, None], new_gradient, gradient)
                value, waiting = xp.where(taken, new_value, value), waiting & ~taken
                if not xp.any(waiting):
                    break
            active = active & ~waiting
            curvature = _bfgs(curvature, point - before, gradient - slope)
        return point, value, gain < xp.sqrt(tol)

    def _inverse_information(self, coef: Array, noise: Array, spread: Array) -> Array:
        xp, count, effect = array_namespace(coef), self.windows[:, :1, :1], total_effect(coef)
        of_mean = count * transpose(effect) @ inverse(noise) @ effect + identity(self.d, coef)
        blocks = [inverse(of_mean), _kron(noise, spread), 2 * _kron(noise, noise) / count]
        eye, start, placed = identity(sum(b.shape[-1] for b in blocks), coef), 0, []
        for block in blocks:
            placed.append(block @ eye[start : start + block.shape[-1], :])
            start += block.shape[-1]
        return xp.concat(placed, axis=1)


def _pack(*parts: Array) -> Array:
    xp = array_namespace(*parts)
    return xp.concat([xp.reshape(a, (a.shape[0], math.prod(a.shape[1:]))) for a in parts], axis=1)


def _kron(left: Array, right: Array) -> Array:
    size = left.shape[-1] * right.shape[-1]
    product = left[:, :, None, :, None] * right[:, None, :, None, :]
    return array_namespace(left).reshape(product, (-1, size, size))


def _about(sums: Array, mean: Array) -> tuple[Array, Array]:
    """Σ (z − mean) and Σ (z − mean)(z − mean)', from sums that begin with the constant."""
    centre = array_namespace(sums).tile(mean, (1, (sums.shape[-1] - 1) // mean.shape[-1]))
    first = sums[:, 0, 1:] - sums[:, 0, :1] * centre
    return first, sums[:, 1:, 1:] - outer(centre, sums[:, 0, 1:]) - outer(first, centre)


def _gaussian(covariance: Array, products: Array, count: Array) -> tuple[Array, Array, Array]:
    """Minus the log density of `count` vectors, their precision, and its slope in `covariance`."""
    xp, factor = array_namespace(covariance), whitening(covariance)
    precision = transpose(factor) @ factor
    fit = precision @ products
    value = (count[:, 0, 0] * log_determinant(factor) + xp.sum(diagonal(fit), axis=-1)) / 2
    return value, precision, (count * precision - fit @ precision) / 2


def _powers(step: Array) -> list[Array]:
    """F, F², F⁴, ... until they vanish; NaN for a series whose powers do not."""
    xp, powers = array_namespace(step), [step]
    for _ in range(_MAX_DOUBLINGS):
        size = xp.max(xp.abs(powers[-1]), axis=(1, 2))
        if not xp.any((size > 1e-9) & (size < 1e12)):
            break
        powers.append(powers[-1] @ powers[-1])
    return [*powers[:-1], only_where(size <= 1e-9, powers[-1])]


def _accumulate(powers: list[Array], source: Array) -> Array:
    """The X with X = F X F' + source, by doubling."""
    for power in powers:
        source = source + power @ source @ transpose(power)
    return source


def _bfgs(curvature: Array, moved: Array, change: Array) -> Array:
    xp = array_namespace(moved)
    along, image = xp.vecdot(moved, change)[:, None], apply_matrix(curvature, change)
    unit = xp.where(along > 0, moved / along, 0.0)
    stretch = (along + xp.vecdot(change, image)[:, None]) * unit
    return curvature + outer(stretch - image, unit) - outer(unit, image)
