"""Philox4x32-10 (Salmon et al. 2011): random numbers as a pure function of a counter."""

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.special import special

_WORD = 0xFFFFFFFF


def philox(counter: list[Array], seed: int) -> list[Array]:
    """Four random 32-bit words from four counter words, all held in int64 arrays."""
    a, b, c, d = array_namespace(*counter).broadcast_arrays(*counter)
    key0, key1 = seed & _WORD, (seed >> 32) & _WORD
    for _ in range(10):
        high0, low0 = _multiply(a, 0xD2511F53)
        high1, low1 = _multiply(c, 0xCD9E8D57)
        a, b, c, d = high1 ^ b ^ key0, low1, high0 ^ d ^ key1, low0
        key0, key1 = (key0 + 0x9E3779B9) & _WORD, (key1 + 0xBB67AE85) & _WORD
    return [a, b, c, d]


def random_words(
    seed: int, *, stream: int, series: Array, replicate: Array, draw: Array
) -> list[Array]:
    """Four words for each broadcast (series, replicate, draw), where one number is not enough."""
    return philox([draw & _WORD, replicate, series & _WORD, (series >> 32) | (stream << 16)], seed)


def uniform(seed: int, *, stream: int, series: Array, replicate: Array, draw: Array) -> Array:
    """float64 draws in (0, 1), one for each broadcast (series, replicate, draw).

    `stream` keeps different uses of one seed apart.
    """
    xp = array_namespace(series, replicate, draw)
    high, low, _, _ = random_words(
        seed, stream=stream, series=series, replicate=replicate, draw=draw
    )
    return (xp.astype((high << 20) | (low >> 12), xp.float64) + 0.5) / 2**52


def normal(seed: int, *, stream: int, series: Array, replicate: Array, draw: Array) -> Array:
    """Standard normal float64 draws."""
    return special(
        "ndtri", uniform(seed, stream=stream, series=series, replicate=replicate, draw=draw)
    )


def _multiply(word: Array, factor: int) -> tuple[Array, Array]:
    """The high and low words of a product, in halves so that int64 never overflows."""
    upper = word * (factor >> 16)
    lower = word * (factor & 0xFFFF) + ((upper & 0xFFFF) << 16)
    return (upper >> 16) + (lower >> 32), lower & _WORD
