"""The randomized response model."""

import math
from dataclasses import dataclass, fields
from typing import Any

from cpu_fallback.arrays import Array
from gpukit._checks import between


def finite(name: str, value: Any) -> float:
    return between(name, value, -math.inf)


@dataclass(frozen=True, kw_only=True)
class Scrambling:
    """Respondents report T y + S for their true y, with T and S drawn privately and independently.

    The defaults are direct answers.

    Examples
    --------
    >>> Scrambling(multiplier_variance=0.5, offset_variance=1).privacy(mean=4, variance=1)
    9.5
    """

    multiplier_mean: float = 1.0
    multiplier_variance: float = 0.0
    offset_mean: float = 0.0
    offset_variance: float = 0.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = finite(name, getattr(self, name))
            if name.endswith("variance") and value < 0:
                raise ValueError(f"{name} must be at least 0; got {value}")
            object.__setattr__(self, name, value)
        if self.multiplier_mean == 0:
            raise ValueError("multiplier_mean must not be 0, which leaves no trace of the mean")

    def unscramble(self, answers: Array) -> Array:
        """An unbiased, noisy stand-in for each true value."""
        return (answers - self.offset_mean) / self.multiplier_mean

    def privacy(self, mean: Array, variance: Array) -> Array:
        """The mean squared gap between unscrambled answers and true values with these moments."""
        return self._relative_noise * (mean**2 + variance) + self._added_noise

    @property
    def _relative_noise(self) -> float:
        return self.multiplier_variance / self.multiplier_mean**2

    @property
    def _added_noise(self) -> float:
        return self.offset_variance / self.multiplier_mean**2


def checked_scrambling(value: Any) -> Scrambling:
    if not isinstance(value, Scrambling):
        raise TypeError(f"scrambling must be a gpukit.survey.Scrambling; got {value!r}")
    return value
