"""Calibrating on a user's own targets, with a robust line for each band."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from cpu_fallback.arrays import Array
from cpu_fallback.scene_pair import Lines
from cpu_fallback.status import Status
from gpukit._arrays import as_array, move, to_float, to_host
from gpukit._calibration.estimate import Estimate, related
from gpukit._calibration.lines import invariant_cutoff
from gpukit._calibration.screen import Pair, Screen
from gpukit.regression._line import fit_line, line_estimator

FEWEST = 5
_AGREES = 3.0  # scales


@dataclass(frozen=True)
class ListedTargets:
    rows: np.ndarray
    columns: np.ndarray
    options: dict[str, Any]  # of `fit_line`

    @classmethod
    def checked(cls, targets: Any, shape: tuple[int, int], **options: Any) -> "ListedTargets":
        line_estimator(**options)
        if {"row", "column"} <= set(getattr(targets, "columns", ())):
            targets = targets[["row", "column"]]
        given = to_host(as_array(targets, "targets"))
        if given.dtype == bool and given.shape == shape:
            given = np.argwhere(given)
        if given.ndim != 2 or given.shape[1] != 2 or given.dtype == bool:
            raise ValueError(
                f"targets must be a count, a boolean mask of shape {shape}, or (k, 2) rows and "
                f"columns; got {given.dtype} of shape {given.shape}"
            )
        wrong = ~((given >= 0) & (given < shape) & (given == np.floor(given))).all(axis=1)
        if wrong.any():
            raise ValueError(
                f"a target must be a whole row and column inside the {shape[0]} x {shape[1]} "
                f"scene; got {given[wrong][0].tolist()}"
            )
        rows, columns = np.unique(given.astype(np.int64), axis=0).T
        return cls(rows, columns, options)

    def fit(
        self, pair: Pair, screen: Screen, engine: str, width: str
    ) -> tuple[Estimate | None, dict[str, int]]:
        """The estimate, if enough targets are usable, and their count by reason."""
        pixels = Pair(*(None if image is None else self._values(image) for image in pair))
        usable, counts = screen.usable(pixels)[0], _counts(pixels, screen)
        if counts["usable"] < FEWEST:
            return None, counts
        x, y = (image[screen.bands, 0][:, usable].astype(float) for image in pixels[:2])
        line = fit_line(y, x, engine=engine, **self.options)
        (offset, gain), (offset_se, gain_se) = line.coef.T, line.se.T
        # In an exact fit, what lies on the line agrees with it.
        tolerance = np.maximum(line.scale, 1e-6 * np.abs(y).max(axis=1))
        agrees = np.abs(y - line.predict()) <= _AGREES * tolerance[:, None]
        correlation = np.array([_correlation(*band) for band in zip(x, y, agrees, strict=True)])
        if not related(correlation, agrees.sum(axis=1).max()):
            return Estimate(Status.NO_RELATION, correlation, {}, np.zeros(0, np.int64)), counts

        status = Status.EXACT_FIT if (line.status == Status.EXACT_FIT).all() else Status.OK
        status = Status.NOT_CONVERGED if Status.NOT_CONVERGED in line.status else status
        columns = {"offset": offset, "gain": gain, "offset_se": offset_se, "gain_se": gain_se}
        parts = (offset[None], gain[None], np.diag(1 / tolerance)[None])
        found = Estimate(
            status,
            correlation,
            columns | {"scale": line.scale},
            (self.rows * pair.subject.shape[2] + self.columns)[usable],
            Lines(*(np.nan_to_num(part).astype(width) for part in parts)),
            invariant_cutoff(len(gain)),
            int(np.nanmin(line.df, initial=usable.sum() - 2)),
            line.status,
        )
        return found, counts

    def _values(self, image: Array) -> np.ndarray:
        """The targets as a host image of one row."""
        bands = [np.arange(image.shape[0])[:, None, None]] if image.ndim == 3 else []
        place = (*bands, self.rows[None, :], self.columns[None, :])
        if is_dask_array(image):
            values = image.vindex[place].compute()
        else:
            values = to_host(image[tuple(move(index, image) for index in place)])
        return to_float(values, "float64") if np.ma.isMaskedArray(values) else values


def _counts(pixels: Pair, screen: Screen) -> dict[str, int]:
    total = pixels.subject.shape[2]
    masked = np.zeros(total, bool) if pixels.mask is None else pixels.mask[0]
    missing = np.zeros(total, bool)
    for image, fill in zip(pixels[:2], screen.fills, strict=True):
        values = image[screen.bands or slice(None), 0]
        missing |= (~np.isfinite(values) | (values == fill)).any(axis=0)
    usable = int(screen.usable(pixels).sum()) if screen.bands else 0
    counts = {
        "total": total,
        "masked": int(masked.sum()),
        "missing": int((missing & ~masked).sum()),
    }
    return counts | {"saturated": int((~masked & ~missing).sum()) - usable, "usable": usable}


def _correlation(x: np.ndarray, y: np.ndarray, kept: np.ndarray) -> float:
    varies = kept.sum() > 2 and np.ptp(x[kept]) > 0 and np.ptp(y[kept]) > 0
    return float(np.corrcoef(x[kept], y[kept])[0, 1]) if varies else 0.0
