"""The forward-backward recursion of a hidden Markov chain at each pixel."""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, transpose


class Chains(NamedTuple):
    posterior: Array  # (dates, classes, pixels); 0 for a pixel that no date saw
    unchanged: Array  # the probability of one class on all dates
    log_evidence: Array
    count: Array  # dates seen


def smooth_chains(
    probability: Array,
    beliefs: Array,
    transitions: Array,
    prior: Array,
    *,
    neighbours: tuple[int, ...],
    strength: float,
    error: float,
) -> Chains:
    """Each pixel's classes given its `probability` (dates, classes, pixels) on all dates.

    A date is seen if its probabilities have a positive, finite sum. They are scaled to sum to 1,
    mixed with a share `error` of equal ones, and divided by `prior` to give likelihoods.

    `transitions[t]` (classes, classes) leads from date t − 1 to t, and the first from `prior`. No
    entry may be zero. Pixel i has a neighbour at `beliefs[..., start + i]` for each start in
    `neighbours`, and each multiplies the likelihoods by exp(strength × its belief).
    """
    xp = array_namespace(probability)
    dates, classes, pixels = probability.shape
    total = xp.sum(probability, axis=1, keepdims=True)
    seen = xp.isfinite(total) & (total > 0)
    mixed = probability * ((1 - error) / total) + error / classes
    likelihood = xp.where(seen, mixed / prior[:, None], 1.0)
    if neighbours:
        support = sum(beliefs[..., start : start + pixels] for start in neighbours)
        likelihood = likelihood * xp.exp(strength * support)

    posterior = xp.empty_like(likelihood)
    current = stayed = xp.broadcast_to(prior[:, None], (classes, pixels))
    log_evidence = xp.zeros_like(total[0, 0, :])
    for t in range(dates):
        step = transitions[t, ...]
        ahead = transpose(step) @ current
        current = ahead * likelihood[t, ...]
        stayed = stayed * xp.linalg.diagonal(step)[:, None] if t else ahead
        size = xp.sum(current, axis=0)
        current, stayed = current / size, stayed * likelihood[t, ...] / size
        posterior[t, ...] = current
        log_evidence = log_evidence + xp.log(size)
    for t in range(dates - 1, 0, -1):
        step, earlier = transitions[t, ...], posterior[t - 1, ...]
        current = earlier * (step @ (current / (transpose(step) @ earlier)))
        posterior[t - 1, ...] = current

    count = xp.sum(xp.astype(seen[:, 0, :], xp.int32), axis=0, dtype=xp.int32)
    return Chains(xp.where(count > 0, posterior, 0.0), xp.sum(stayed, axis=0), log_evidence, count)
