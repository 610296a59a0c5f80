"""Each pixel's evidence of change, apart from what the whole image shares."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import nanmedian
from gpukit._arrays import as_array, to_host, unmask
from gpukit._checks import one_of
from gpukit._pettitt import Pettitt, pettitt, pettitt_fields
from gpukit._record import Record, as_record
from gpukit._timeline import varies
from gpukit.change._sample import sample_tiles

_SAMPLE_VALUES, _TILE = 2**20, 8
_ROUNDS = 4
_MIN_PIXELS = 10  # on a date, for their median to be the image's


def fit_baseline(
    cube: Any, time: Any = None, *, axis: int | None = None, dim: Hashable | None = None
) -> np.ndarray:
    """How far the image's stable pixels are from their usual level on each date: (time,).

    That is the signal of weather, season and sensor which all pixels share. It is the median over
    the more stable half of a sample, chosen anew a few times, and is 0 on a date with under 10 such
    pixels. Only some tiles of a large cube are read; the result is on the host.
    """
    return _baseline(as_record(cube, time, harmonics=0, axis=axis, dim=dim, per_unit=1))


def scan(
    cube: Any,
    time: Any = None,
    *,
    harmonics: int = 0,
    baseline: Any = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Pettitt:
    """The per-pixel step of `detect`, for images that are worked through in blocks.

    It is `gpukit.pettitt` after subtracting `baseline`, with a sharper date: Pettitt's own is
    drawn towards the middle of the record. Give every block the whole image's `fit_baseline`.
    """
    record = as_record(cube, time, harmonics=harmonics, axis=axis, dim=dim, per_unit=1)
    values = scan_fields(record, baseline, engine=engine, memory=memory)
    return Pettitt._build(record.labels, **values)


def scan_fields(record: Record, baseline: Any, **resources: Any) -> dict[str, Any]:
    if isinstance(baseline, str):
        one_of("baseline", baseline, ["auto"])
        baseline = _baseline(record)
    elif baseline is not None:
        baseline = unmask(to_host(as_array(baseline, "baseline"))).astype(float)
        if baseline.shape != record.years.shape or not np.isfinite(baseline).all():
            raise ValueError(
                f"baseline must be {record.years.size} finite numbers, one for each date; got the "
                f"shape {baseline.shape}, with {np.sum(~np.isfinite(baseline))} missing"
            )
    return pettitt_fields(replace(record, baseline=baseline), sharpen=True, **resources)


def _baseline(record: Record) -> np.ndarray:
    baseline = np.zeros(record.years.size)
    sample = _sample_series(record)
    stable = sample
    for k in range(_ROUNDS if len(sample) >= 2 * _MIN_PIXELS else 0):
        if k:
            effect = np.abs(pettitt(sample - baseline, record.years, axis=1).effect)
            stable = sample[np.argsort(effect, kind="stable")[: len(sample) // 2]]
        anomaly = (stable - nanmedian(stable - baseline)[:, None]).T
        enough = np.count_nonzero(anomaly == anomaly, axis=1) >= _MIN_PIXELS
        baseline = np.where(enough, nanmedian(anomaly), 0.0)
    return baseline


def _sample_series(record: Record) -> np.ndarray:
    """Rows (pixel, time) that vary, with NaN for gaps."""
    values, dates = record.model.series.values, record.years.size
    xp, batch = array_namespace(values), tuple(values.shape[:-1])
    cube = xp.permute_dims(values, (len(batch), *range(len(batch))))
    if len(batch) != 2:
        cube = xp.reshape(cube, (dates, 1, math.prod(batch)))
    wanted = int(np.clip(_SAMPLE_VALUES // dates, 512, 8192))
    found = [np.zeros((0, dates))]
    for tiles in sample_tiles([cube], wanted, _TILE) if math.prod(batch) else ():
        rows = np.concatenate([tile.arrays[0].reshape(dates, -1).T for tile in tiles], dtype=float)
        rows[~(np.isfinite(rows) & np.isfinite(record.years))] = np.nan
        found.append(rows[varies(rows)])
        if sum(map(len, found)) >= wanted / 2:
            break
    return np.concatenate(found)
