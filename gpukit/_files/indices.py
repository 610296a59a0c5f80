"""What is followed through time: one band, or the normalised difference of two."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

NAMED = {
    "ndvi": ("nir", "red"),
    "ndmi": ("nir", "swir1"),
    "nbr": ("nir", "swir2"),
    "ndwi": ("green", "nir"),
}


@dataclass(frozen=True)
class Index:
    name: str
    bands: tuple[int, ...]  # one or two, by position from 0

    def of(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The index, from the values of its bands."""
        if len(self.bands) == 1:
            return values[0]
        with np.errstate(all="ignore"):
            total = values[0] + values[1]
            total[total <= 0] = np.nan
            return np.divide(values[0] - values[1], total, out=total)


def find_index(words: Sequence[str], names: Sequence[str], aliases: Sequence[str] = ()) -> Index:
    """The index that `--index` asks for; by default NDVI, or the only band.

    `aliases` are other names for the same bands, such as the reference's.
    """
    known = {str(k + 1): k for k in range(len(names))}
    known |= {name.lower(): k for group in (aliases, names) for k, name in enumerate(group)}
    shown = [aliases[k] if aliases and name.isdecimal() else name for k, name in enumerate(names)]
    shown = [f"band {name}" if name.isdecimal() else name for name in shown]
    if not words and len(names) == 1:
        return Index(shown[0], (0,))
    wanted = [word.lower() for word in words] or ["ndvi"]
    if len(wanted) == 1 and wanted[0] in known:
        return Index(shown[known[wanted[0]]], (known[wanted[0]],))
    named = wanted[0] if len(wanted) == 1 and wanted[0] in NAMED else None
    parts = NAMED[named] if named else wanted
    if missing := [part for part in parts if part not in known]:
        problem = f"there is no band {missing[0]!r}" + (f" for {named.upper()}" if named else "")
        raise ValueError(
            f"{problem}; the bands are {', '.join(names[:30])}. Give --index one band, or two for "
            "their normalised difference, as in --index 4,3"
        )
    bands = tuple(known[part] for part in parts)
    if len(bands) != 2 or bands[0] == bands[1]:
        raise ValueError(f"--index takes one band or two different ones; got {','.join(words)}")
    first, second = (shown[k] for k in bands)
    return Index(named.upper() if named else f"({first} - {second}) / ({first} + {second})", bands)
