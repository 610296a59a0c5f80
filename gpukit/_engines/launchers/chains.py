"""Launches chains.h."""

from array_api_compat import array_namespace

from cpu_fallback import chains
from cpu_fallback.arrays import Array
from gpukit._engines.compiled import ACROSS, KernelEngine


def _smooth_chains(
    engine: KernelEngine,
    probability: Array,
    beliefs: Array,
    transitions: Array,
    prior: Array,
    *,
    neighbours: tuple[int, ...],
    **options: float,
) -> chains.Chains:
    xp, (dates, classes, pixels) = array_namespace(probability), probability.shape
    if any(not 0 <= start <= beliefs.shape[-1] - pixels for start in neighbours):
        raise ValueError(f"neighbours {neighbours} lie outside {beliefs.shape[-1]} beliefs")
    result = chains.Chains(
        posterior=xp.empty((dates, classes, pixels), dtype=probability.dtype),
        unchanged=xp.empty(pixels, dtype=probability.dtype),
        log_evidence=xp.empty(pixels, dtype=probability.dtype),
        count=xp.empty(pixels, dtype=xp.int32),
    )
    inputs = {
        "probability": probability,
        "beliefs": beliefs,
        "neighbours": xp.asarray(neighbours, dtype=xp.int64),
        "transitions": xp.ascontiguousarray(transitions),
        "prior": xp.ascontiguousarray(prior),
    }
    sizes = {"dates": dates, "classes": classes, "neighbour_count": len(neighbours)}
    engine.launch(
        "SmoothChains",
        ACROSS,
        probability.dtype,
        inputs | result._asdict() | sizes | options,
        size=classes,
        problems=pixels,
        scratch=dates * classes,
        scratch_if_unsized=4 * classes,
    )
    return result


LAUNCHERS = {chains.smooth_chains: _smooth_chains}
