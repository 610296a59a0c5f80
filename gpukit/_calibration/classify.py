"""The map of invariant pixels, block by block over the whole scene."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from cpu_fallback.scene_pair import Lines, distances
from gpukit._calibration.sample import stack_as
from gpukit._calibration.screen import Pair, Screen
from gpukit._engines import choose_engine
from gpukit._engines.base import Arrays, Engine


@dataclass(frozen=True)
class Classifier:
    screen: Screen
    lines: Lines
    cutoff: float

    def invariant(self, engine: Engine, pair: Pair, usable: Array | None = None) -> Array:
        """(y, x), in the caller's library: lazy if the pair is. `usable` saves screening again."""
        if any(map(is_dask_array, pair)):
            return self._lazily(engine, pair)
        bands, height, width = pair.subject.shape
        lines = Lines(*map(engine.put, self.lines))

        def work(rows: slice) -> Arrays:
            block = put_pair(engine, pair.window(rows))
            xp, real = array_namespace(block.subject), self.lines.gain.dtype.name
            distance = engine.run(
                distances, stack_as([*block.planes(self.screen.bands)], real), lines
            )
            close = xp.reshape(distance <= self.cutoff, (rows.stop - rows.start, width))
            kept = self.screen.usable(block) if usable is None else usable[rows, :]
            return {"invariant": close & kept}

        return engine.map_blocks(work, height, 64 * bands * width, give=True)["invariant"]

    def _lazily(self, engine: Engine, pair: Pair) -> Array:
        import dask.array

        indexed = [(pair.subject, "byx"), (pair.reference, "byx"), (pair.mask, "yx")]
        arguments = [
            item for a, axes in indexed if a is not None for item in (dask.array.asarray(a), axes)
        ]
        work = partial(self._chunk, engine.name, engine.memory)
        meta = np.zeros_like(engine.home, bool, shape=(0, 0))
        return dask.array.blockwise(work, "yx", *arguments, concatenate=True, meta=meta)

    def _chunk(
        self, name: str, memory: int, subject: Array, reference: Array, mask: Array | None = None
    ) -> Array:
        with choose_engine(name, subject, memory=memory) as engine:
            return self.invariant(engine, Pair(subject, reference, mask))


def put_pair(engine: Engine, pair: Pair) -> Pair:
    return Pair(*(None if array is None else engine.put(array) for array in pair))
