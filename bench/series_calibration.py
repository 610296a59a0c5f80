"""Accuracy and coverage of `calibrate_series` in simulation: `python -m bench.series_calibration`.

Each series has 5% of its land cleared and 15% under cloud. The peer is `calibrate`, date by date.
"""

import sys

import numpy as np

from gpukit import calibrate, calibrate_series
from gpukit._text import table
from gpukit.datasets import scene_series

CASES = {
    "no slow change": {"greening": 0},
    "10% greening": {"greening": 0.1},
    "30% greening": {"greening": 0.3},
    "10% greening, noise smoothed over 2 pixels": {"greening": 0.1, "noise_range": 2},
}


def study(series: int, **options: float) -> list[str]:
    """The gains' root mean square error, and how often 95% intervals hold the gain and offset."""
    errors, covered = [], []
    for seed in range(series):
        truth = scene_series(dates=10, seed=seed, **options)
        shared = calibrate_series(truth.scenes, truth.reference, replicates=50)
        alone = [calibrate(scene, truth.reference, replicates=50) for scene in truth.scenes]
        bounds = np.array([shared.conf_int(), [fit.conf_int() for fit in alone]])
        planted = np.stack([truth.offset, truth.gain], axis=-1)
        covered.append((bounds[..., 0] < planted) & (planted < bounds[..., 1]))
        errors.append(bounds[..., 1, :].mean(axis=-1) / truth.gain - 1)
    error = np.sqrt(np.mean(np.square(errors), axis=(0, 2, 3)))
    offset, gain = np.mean(covered, axis=(0, 2, 3)).T
    columns = ((error, ".3%"), (gain, ".1%"), (offset, ".1%"))
    return [" / ".join(format(value, spec) for value in pair) for pair, spec in columns]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 20
    header = [f"{count} series (shared / alone)", "gain error", "gain covered", "offset covered"]
    print(table(header, [[name, *study(count, **case)] for name, case in CASES.items()]))
