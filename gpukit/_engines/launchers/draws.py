"""Launches draws.h."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.draws import draws
from gpukit._engines.compiled import KernelEngine


def _draws(engine: KernelEngine, replicates: Array, like: Array, **options: Any) -> Array:
    xp, shape = array_namespace(like), (replicates.shape[0], options["size"])
    values = xp.zeros(shape, dtype=like.dtype)
    engine.launch(
        "Draws",
        engine.along(*shape, like.dtype),
        like.dtype,
        {"replicates": xp.ascontiguousarray(replicates), "values": values} | options,
        size=0,
        problems=shape[0],
    )
    return values


LAUNCHERS = {draws: _draws}
