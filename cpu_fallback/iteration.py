"""Iterating a batch in which each series ends in its own time."""

from collections.abc import Callable

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices

State = dict[str, Array]


def until_done(
    advance: Callable[[State, int], Array], live: State, outputs: tuple[str, ...]
) -> State:
    """Call `advance(live, iteration)` on the series that have not ended, and return `outputs`.

    Every array of `live` has a row for each series. `advance` updates them, and returns which
    series go on. Those that end are dropped, so they neither cost time nor feel their neighbours.
    """
    first = next(iter(live.values()))
    xp = array_namespace(first)
    rows, ended, iteration = indices(first.shape[0], first), [], 0
    while True:
        running = advance(live, iteration)
        iteration += 1
        keep, done = xp.nonzero(running)[0], xp.nonzero(~running)[0]
        if keep.shape[0] and not done.shape[0]:
            continue
        ended.append([xp.take(v, done, axis=0) for v in (rows, *(live[name] for name in outputs))])
        if not keep.shape[0]:
            break
        rows = xp.take(rows, keep, axis=0)
        live = {name: xp.take(value, keep, axis=0) for name, value in live.items()}
    rows, *results = (xp.concat(parts, axis=0) for parts in zip(*ended, strict=True))
    order = xp.argsort(rows)
    return {k: xp.take(v, order, axis=0) for k, v in zip(outputs, results, strict=True)}
