"""Finding the value that marks missing pixels when nothing declares it."""

from typing import Literal

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit._arrays import is_float, to_float, widest_float

_IN_RUNS = 0.75  # the share of fill pixels whose next pixel is fill too
_SENTINELS_BELOW = -999
_TOP_SENTINELS = (255, 9999, 32767, 65535)


def detect_fill(image: Array, *, zero: Literal["runs", "apart", "never"] = "runs") -> float | None:
    """The undeclared fill value of a (band, y, x) image, if it has one. Fill is

    - zero, where it comes in runs, as in borders and stripes (if `zero` is "runs");
    - the lowest value, where it lies far below the rest and is zero, under −999 or in runs;
    - the highest value, where every band has it in at least two corners; in a single band, only
      if it is a usual choice such as 255.
    """
    xp = array_namespace(image)
    ranges = [value_range(image[b, ...]) for b in range(image.shape[0])]
    varied = [b for b, (low, high) in enumerate(ranges) if low < high]
    if not varied:
        return None
    lowest, highest = min(ranges[b][0] for b in varied), max(ranges[b][1] for b in varied)

    def holding(value: float) -> list[Array]:
        return [image[b, ...] for b in varied if ranges[b][0] <= value <= ranges[b][1]]

    bands = holding(lowest)
    sentinel = lowest == 0 or lowest <= _SENTINELS_BELOW
    allowed = lowest != 0 or zero != "never"
    if allowed and (sentinel or _in_runs(bands, lowest)) and _stands_apart(bands, lowest):
        return lowest
    if zero == "runs" and _in_runs(holding(0), 0):
        return 0
    if len(varied) == 1 and highest not in _TOP_SENTINELS and highest < 1e30:
        return None
    corners = xp.stack([image[:, row, column] for row in (0, -1) for column in (0, -1)])
    return highest if int(xp.count_nonzero(xp.all(corners == highest, axis=1))) >= 2 else None


def value_range(band: Array, usable: Array | None = None) -> tuple[float, float]:
    """The least and greatest usable value, as Python numbers; low > high if there is none."""
    xp = array_namespace(band)
    if is_float(band):
        usable = xp.isfinite(band) if usable is None else usable & xp.isfinite(band)
    values = band if usable is None or bool(xp.all(usable)) else band[usable]
    if 0 in values.shape:
        return 1, 0
    number = float if is_float(band) else int
    return number(xp.min(values)), number(xp.max(values))


def _in_runs(bands: list[Array], value: float) -> bool:
    total = across = down = 0
    for band in bands:
        xp, hit = array_namespace(band), band == value
        total += int(xp.count_nonzero(hit))
        across += int(xp.count_nonzero(hit[:, 1:] & hit[:, :-1]))
        down += int(xp.count_nonzero(hit[1:, :] & hit[:-1, :]))
    return total >= 8 and max(across, down) >= _IN_RUNS * total


def _stands_apart(bands: list[Array], value: float) -> bool:
    """Whether the gap from `value` to the rest exceeds their standard deviation, in some band."""
    for band in bands:
        xp = array_namespace(band)
        rest = band[(band > value) & xp.isfinite(band)] if is_float(band) else band[band > value]
        gap = float(xp.min(rest)) - value
        sample = to_float(rest[:: 1 + rest.shape[0] // 10_000], widest_float(band))
        # Whole numbers are 1 apart anyway.
        if gap > float(xp.std(sample)) and (is_float(band) or gap > 1):
            return True
    return False
