"""Smoothing splines in the basis where roughness is diagonal, so that each smoothing is cheap."""

from collections.abc import Callable

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant, identity, transpose
from cpu_fallback.status import Status
from gpukit._arrays import to_host
from gpukit._engines.base import Arrays
from gpukit.spatial._search import minimise

# From nearly a plane to nearly an interpolant.
_GRID = np.linspace(0, 1, 41)
CANDIDATES = len(_GRID)


class Smoother:
    """Splines for groups of fields. `roots` (groups, n) are of the weights, and 0 at gaps.

    `kernel` (n, n) is the radial basis between sites, and `terms` (n, p) what is not penalised.
    Arrays inside are (groups, fields, candidates, n), or broadcast to that.
    """

    def __init__(self, kernel: Array, terms: Array, roots: Array) -> None:
        xp, size = array_namespace(kernel), kernel.shape[0]
        self._kernel, self._roots = kernel, roots[:, None, :]
        self._epsilon, self._terms = float(xp.finfo(kernel.dtype).eps), terms.shape[1]
        present = xp.astype(self._roots > 0, kernel.dtype)
        self._count = xp.sum(present, axis=-1)
        flat, sizes, turn = xp.linalg.svd(roots[:, :, None] * terms, full_matrices=False)
        self._singular = sizes[:, -1:] <= 1e-7 * sizes[:, :1]
        self._to_trend = flat / sizes[:, None, :] @ turn

        # Planes and gaps get a negative eigenvalue, which sets them apart from the bends.
        matrix = self._roots * kernel * roots[:, :, None]
        top = xp.max(xp.abs(matrix), axis=(1, 2), keepdims=True)
        top = xp.where(top > 0, top, 1.0)
        matrix = matrix + top * identity(size, kernel) * present
        matrix = matrix - flat @ (transpose(flat) @ matrix)
        matrix = matrix - (matrix @ flat) @ transpose(flat) - top * identity(size, kernel)
        ease, basis = xp.linalg.eigh(matrix)
        ease = ease[:, None, :]
        self._bends = xp.astype(ease > -top / 2, kernel.dtype)
        self._basis = basis * self._bends
        # What only separates repeated sites is never fitted.
        self._ease = xp.where(ease > size * self._epsilon * top, ease, 0.0)
        self._easiest = xp.max(self._ease, axis=-1, keepdims=True)
        self._easiest = xp.where(self._easiest > 0, self._easiest, 1.0)
        fitted = xp.where(self._ease > 0, self._ease, self._easiest)
        self._hardest = xp.min(fitted, axis=-1, keepdims=True)

    def fit(self, values: Array, smoothing: float | str, df: float | None) -> Arrays:
        """Smooth `values` (groups, fields, n). Results are (groups, fields, ...)."""
        xp = array_namespace(values)
        known = xp.where(self._roots > 0, values, 0.0)
        level = xp.sum(known, axis=-1, keepdims=True) / self._count[..., None]
        scaled = (known - level) * self._roots
        spectrum = scaled @ self._basis
        size = xp.max(xp.abs(known * self._roots), axis=-1) * xp.sqrt(self._count)
        exact = xp.max(xp.abs(spectrum), axis=-1) <= 100 * self._epsilon * size
        spectrum = xp.where(exact[..., None], 0.0, spectrum)

        if df is not None:
            chosen, edge = self._search(lambda at: (self._df(at) - df) ** 2, values, 1e9, 1e-8)
        elif isinstance(smoothing, str):
            score = self._gcv if smoothing == "gcv" else self._ocv
            chosen, edge = self._search(lambda at: score(spectrum, at), values, 1e3, 1e-5)
        else:
            chosen, edge = xp.full_like(level, smoothing), xp.zeros_like(exact)

        shrunk = self._removed(chosen)[:, :, 0, :] * spectrum
        radial = xp.where(self._ease > 0, spectrum / (self._ease + chosen), 0.0)
        radial = radial @ transpose(self._basis) * self._roots
        trend = (scaled - radial @ self._kernel * self._roots) @ self._to_trend
        used = self._df(chosen)[..., 0]
        found = {
            "_coef": xp.concat([radial, trend[..., :1] + level, trend[..., 1:]], axis=-1),
            "smoothing": chosen[..., 0],
            "df": used,
            "scale": xp.sqrt(xp.sum(shrunk**2, axis=-1) / (self._count - used)),
            "gcv": self._gcv(spectrum, chosen)[..., 0],
            "ocv": self._ocv(spectrum, chosen)[..., 0],
        }
        status, failed = xp.zeros_like(exact, dtype=xp.uint8), xp.zeros_like(exact)
        searched = df is None and isinstance(smoothing, str)
        for cause, code in (
            (edge, Status.BOUNDARY),
            (exact, Status.EXACT_FIT),
            (self._singular, Status.SINGULAR),
            (self._count < self._terms + 2 * searched, Status.TOO_FEW),
        ):
            status = xp.where(cause, int(code), status)
            failed = failed | cause if code >= Status.TOO_FEW else failed
        return {
            name: xp.where(failed[..., None] if array.ndim == 3 else failed, xp.nan, array)
            for name, array in found.items()
        } | {"status": status, "count": xp.astype(self._count + xp.zeros_like(size), xp.int64)}

    def _removed(self, smoothing: Array) -> Array:
        """The share of each bend that goes to the residuals."""
        xp, ease = array_namespace(smoothing), self._ease[:, None, ...]
        smoothing = smoothing[..., None]
        return xp.where(ease > 0, smoothing / (ease + smoothing), self._bends[:, None, ...])

    def _df(self, smoothing: Array) -> Array:
        return self._count[..., None] - array_namespace(smoothing).sum(
            self._removed(smoothing), axis=-1
        )

    def _gcv(self, spectrum: Array, smoothing: Array) -> Array:
        xp, removed = array_namespace(spectrum), self._removed(smoothing)
        squares = (removed**2 @ spectrum[..., None] ** 2)[..., 0]
        return self._count[..., None] * squares / xp.sum(removed, axis=-1) ** 2

    def _ocv(self, spectrum: Array, smoothing: Array) -> Array:
        xp, removed = array_namespace(spectrum), self._removed(smoothing)

        def at_sites(bends: Array, basis: Array) -> Array:
            rows = xp.reshape(bends, (bends.shape[0], -1, bends.shape[-1]))
            return xp.reshape(rows @ transpose(basis), bends.shape)

        residuals = at_sites(removed * spectrum[:, :, None, :], self._basis)
        free = at_sites(removed, self._basis**2)  # one less the leverage
        # A site that alone fixes the plane cannot be left out.
        counted = xp.sum(self._basis**2, axis=-1)[:, None, None, :] > self._epsilon**0.5
        errors = xp.where(counted, residuals / free, 0.0)
        return xp.sum(errors**2, axis=-1) / self._count[..., None]

    def _search(
        self, cost: Callable[[Array], Array], values: Array, margin: float, tol: float
    ) -> tuple[Array, Array]:
        """The smoothing (groups, fields, 1) of least cost, and whether it lies at an end."""
        xp, (groups, fields, _) = array_namespace(values), values.shape
        high, low = self._easiest * margin, self._hardest / margin

        def smoothing(places: np.ndarray) -> Array:
            lead = (groups, fields) if len(places) > 1 else (1, 1)
            return high * (low / high) ** constant(places.reshape(*lead, -1), values)

        def costs(places: np.ndarray) -> np.ndarray:
            found = to_host(cost(smoothing(places)))
            return np.broadcast_to(found, (groups, fields, places.shape[1])).reshape(
                groups * fields, -1
            )

        best = minimise(costs, [_GRID], tol)
        edge = np.isin(best, (0, 1)).reshape(groups, fields)
        return smoothing(best), constant(edge, values, xp.bool)
