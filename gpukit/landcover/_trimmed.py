"""A logistic regression of a base map on pixels of which some have changed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, xlogy

from cpu_fallback.status import Status
from gpukit.glm import fit_glm

_FIRST_SHARE = 0.5
_SAFETY = 0.05  # trimmed besides the share that seems to have changed
_LEAST_CONTRAST = 0.1
_CONCENTRATION_STEPS = 10
_REWEIGHTING_CYCLES = 60
_SETTLED = 1e-4  # the mean move of the probabilities


@dataclass(frozen=True)
class Sample:
    base: np.ndarray  # (pixels,)
    design: np.ndarray  # (pixels, terms), with a column of ones first
    penalty: float
    engine: str

    @property
    def classes(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.base < 0.5), np.flatnonzero(self.base >= 0.5)]

    def trimmed_fit(self) -> np.ndarray:
        """Fit the best half of each class, judge what share has changed, and fit the rest.

        Trimming classes apart keeps a map that is mostly one class from being fitted as all that.
        """
        halves = [_FIRST_SHARE] * 2
        starts = (np.arange(self.base.size), self._lowest(self._oddness(), halves))
        found = [self._concentrated(self._fit(self.base, rows), halves) for rows in starts]
        coef, _ = min(found, key=lambda pair: pair[1])
        self._check_relation(coef)
        changed = np.abs(self.base - expit(self.design @ coef)) > 0.5
        shares = [max(1 - _SAFETY - changed[rows].mean(), _FIRST_SHARE) for rows in self.classes]
        return self._concentrated(coef, shares)[0]

    def reweighted_fit(self, coef: np.ndarray) -> tuple[np.ndarray, Status]:
        """From `coef`, fit E[base] = a P + b (1 − P), where P is the logistic probability.

        Trimming also drops the pixels where classes merely overlap, which makes P too sure. Here
        a and b absorb change, and overlap is left to P. It is EM, with squared extrapolation.
        """
        linear = self.design @ coef
        means = [np.clip(self.base[(linear > 0) == side].mean(), 0.01, 0.99) for side in (1, 0)]
        # A step cannot soften probabilities that are already 0 or 1.
        state = np.append(coef * min(1, 4 / np.median(np.abs(linear))), means)
        for _ in range(_REWEIGHTING_CYCLES):
            once = self._em_step(state)
            twice = self._em_step(once)
            move, bend = once - state, twice - 2 * once + state
            reach = np.clip(np.linalg.norm(move) / (np.linalg.norm(bend) + 1e-300), 1, 50)
            leap = state + 2 * reach * move + reach**2 * bend
            leap[-2:] = np.clip(leap[-2:], 1e-9, 1 - 1e-9)
            before, state = state, max(twice, self._em_step(leap), key=self._log_likelihood)
            old, new = (expit(self.design @ point[:-2]) for point in (before, state))
            if np.abs(new - old).mean() < _SETTLED:
                return state[:-2], Status.OK
        return state[:-2], Status.NOT_CONVERGED

    def _fit(self, response: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        design, coef = self.design[rows], np.zeros(self.design.shape[1])
        terms = np.append(True, np.ptp(design[:, 1:], axis=0) > 0)  # trimming can flatten a band
        options: dict[str, Any] = {"penalty": self.penalty, "engine": self.engine}
        coef[terms] = fit_glm(
            response[rows], design[:, terms], family="binomial", intercept=False, **options
        ).coef
        return coef

    def _check_relation(self, coef: np.ndarray) -> None:
        """Bands that know nothing of the classes would flag about half of each as changed."""
        outside, inside = ((self.design[rows] @ coef > 0) for rows in self.classes)
        by_chance = np.sqrt(coef.size * (1 / outside.size + 1 / inside.size))
        if not inside.mean() - outside.mean() > max(_LEAST_CONTRAST, by_chance):
            raise ValueError(
                f"image does not tell the classes of base apart: the fit puts {inside.mean():.0%} "
                f"of the class in it, and {outside.mean():.0%} of the rest. Check that they cover "
                "the same ground, and mask cloud"
            )

    def _oddness(self) -> np.ndarray:
        """How far each pixel's bands lie from its class's medians: a start that ignores cloud."""
        oddness = np.empty(self.base.size)
        for rows in self.classes:
            distance = np.abs(self.design[rows, 1:] - np.median(self.design[rows, 1:], axis=0))
            oddness[rows] = distance.sum(axis=1)
        return oddness

    def _lowest(self, loss: np.ndarray, shares: list[float]) -> np.ndarray:
        kept = [
            rows[np.argsort(loss[rows], kind="stable")[: round(share * rows.size)]]
            for rows, share in zip(self.classes, shares, strict=True)
        ]
        return np.concatenate(kept)

    def _concentrated(self, coef: np.ndarray, shares: list[float]) -> tuple[np.ndarray, float]:
        """Refit to the best-fitted pixels until they stay the same; and their deviance."""
        kept = self._lowest(self._deviances(coef), shares)
        for _ in range(_CONCENTRATION_STEPS):
            coef = self._fit(self.base, kept)
            deviances = self._deviances(coef)
            previous, kept = kept, self._lowest(deviances, shares)
            if np.isin(kept, previous, kind="table").mean() > 0.999:
                break
        return coef, float(deviances[kept].sum())

    def _deviances(self, coef: np.ndarray) -> np.ndarray:
        y, linear = self.base, self.design @ coef
        fitted = y * np.logaddexp(0, -linear) + (1 - y) * np.logaddexp(0, linear)
        return 2 * (fitted + xlogy(y, y) + xlogy(1 - y, 1 - y))

    def _em_step(self, state: np.ndarray) -> np.ndarray:
        y, chance, (a, b) = self.base, expit(self.design @ state[:-2]), state[-2:]
        mean = a * chance + b * (1 - chance)
        # The pixel is in the class now; and it was, or was not, in the base map.
        stayed, arrived = y * a * chance / mean, (1 - y) * (1 - a) * chance / (1 - mean)
        member = np.clip(stayed + arrived, 0, 1)
        means = [stayed.sum() / member.sum(), (y - stayed).sum() / (1 - member).sum()]
        return np.append(self._fit(member, slice(None)), np.clip(means, 1e-9, 1 - 1e-9))

    def _log_likelihood(self, state: np.ndarray) -> float:
        chance, (a, b) = expit(self.design @ state[:-2]), state[-2:]
        mean = a * chance + b * (1 - chance)
        ridge = self.penalty * np.sum((state[:-2] * self.design.std(axis=0)) ** 2) / 2
        return float(np.sum(xlogy(self.base, mean) + xlogy(1 - self.base, 1 - mean)) - ridge)
