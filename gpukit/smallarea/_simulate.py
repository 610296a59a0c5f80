"""The parametric bootstrap. It draws the sums themselves, so its cost does not grow with the rows.

All series share their draws, so a series gets the same result in any batch.
"""

from enum import IntEnum
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback import philox
from cpu_fallback.arrays import Array, indices, transpose
from cpu_fallback.special import special
from gpukit._checks import whole_number
from gpukit._engines import memory_budget
from gpukit._engines.base import HOST_MEMORY
from gpukit._threads import spans
from gpukit.smallarea._components import Components
from gpukit.smallarea._sums import Sums, dot

MAX_REPLICATES = 100_000
_TRIES = 8  # each is accepted with a chance above 0.95


class Stream(IntEnum):
    AREA_EFFECT = 60
    MEAN_ERROR = 61
    UNSAMPLED_ERROR = 62
    SLOPE_ERROR = 63
    GAMMA_PROPOSAL = 64
    GAMMA_ACCEPTANCE = 65


class Plan(NamedTuple):
    """A bootstrap, split into runs of replicates that keep to the memory budget."""

    seed: int
    replicates: int
    step: int
    row_bytes: int

    @classmethod
    def checked(cls, replicates: int, seed: int, each: int, memory: int | str | None) -> "Plan":
        """`each` is what one replicate of one series allocates."""
        replicates = whole_number("replicates", replicates, minimum=10, maximum=MAX_REPLICATES)
        seed = whole_number("seed", seed, maximum=2**64 - 1)
        step = min(replicates, max(1, (memory_budget(memory) or HOST_MEMORY) // (4 * each)))
        return cls(seed, replicates, step, step * each)

    def runs(self, like: Array) -> list["Replicates"]:
        return [Replicates(self.seed, span, like) for span in spans(self.replicates, self.step)]


class Replicates:
    """A run of consecutive replicates. What it makes has them on a new first axis."""

    def __init__(self, seed: int, span: slice, like: Array) -> None:
        self._seed, self._span, self._like = seed, span, like

    def __len__(self) -> int:
        return self._span.stop - self._span.start

    def normal(self, stream: Stream, size: int) -> Array:
        """(replicates, 1, size)."""
        return special("ndtri", self._uniform(stream, size))

    def sample(self, sums: Sums, fit: Components) -> tuple[Sums, Array, Array]:
        """New sums under `fit`, with the area effects and mean errors that are in them."""
        xp, areas = array_namespace(sums.count), sums.count.shape[-1]
        area_sd, error_sd = (xp.sqrt(value)[..., None] for value in fit.variance)
        effect = area_sd * self.normal(Stream.AREA_EFFECT, areas)
        mean_sd = xp.where(sums.count > 0, error_sd / xp.sqrt(sums.count), 0.0)
        error = mean_sd * self.normal(Stream.MEAN_ERROR, areas)
        x = sums.means[..., :-1]
        y = sums.sampled * (dot(x, fit.coef) + effect + error)
        means = xp.concat([xp.broadcast_to(x, (*y.shape, sums.terms)), y[..., None]], axis=-1)

        # Within areas, y has a normal part along each direction of X, and a chi-squared rest.
        root = sums.inside.root()
        noise = sums.inside.used() * self.normal(Stream.SLOPE_ERROR, sums.terms)
        along = dot(root, fit.coef) + error_sd * noise
        cross = dot(transpose(root), along)
        squares = xp.sum(along**2, axis=-1) + fit.variance.error * self._chi_squared(sums.within_df)
        fixed = xp.broadcast_to(sums.within[..., :-1, :-1], (*cross.shape, sums.terms))
        last = xp.concat([cross, squares[..., None]], axis=-1)[..., None, :]
        within = xp.concat([xp.concat([fixed, cross[..., None]], axis=-1), last], axis=-2)
        return Sums(xp.broadcast_to(sums.count, y.shape), means, within), effect, error

    def _uniform(self, stream: Stream, size: int) -> Array:
        xp, draw = array_namespace(self._like), indices(size, self._like)
        numbers = self._span.start + indices(len(self), self._like)[:, None, None]
        values = philox.uniform(
            self._seed, stream=int(stream), series=0 * draw, replicate=numbers, draw=draw
        )
        return xp.astype(values, self._like.dtype, copy=False)

    def _chi_squared(self, df: Array) -> Array:
        """Marsaglia and Tsang's gamma draw at the shape df / 2 + 1, stepped down by one."""
        xp, d = array_namespace(df), df / 2 + 2 / 3
        normal = self.normal(Stream.GAMMA_PROPOSAL, _TRIES)
        uniform = self._uniform(Stream.GAMMA_ACCEPTANCE, _TRIES + 1)
        gamma = d
        for k in range(_TRIES):
            z = normal[..., k]
            cube = (1 + z / xp.sqrt(9 * d)) ** 3
            accepted = xp.log(uniform[..., k]) < z**2 / 2 + d * (1 - cube + xp.log(cube))
            gamma = xp.where(accepted, d * cube, gamma)
        return 2 * gamma * uniform[..., _TRIES] ** (2 / df)
