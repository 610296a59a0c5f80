"""Autoregressions and their fields: python -m bench.timeseries speed | fields | image"""

import sys
import time
from functools import partial

import numpy as np
from scipy import signal

from bench.timing import Race, report, timed
from gpukit import timeseries
from gpukit._text import table


def simulated_cube(side, times, seed=0):
    row, column = np.indices((side, side))
    truth = np.stack([0.5 + 0.2 * np.sin(row / 12), -0.2 + 0.2 * np.cos((row + column) / 20)], -1)
    cube = np.random.default_rng(seed).normal(size=(times + 20, side, side))
    for t in range(2, len(cube)):
        cube[t] += truth[..., 0] * cube[t - 1] + truth[..., 1] * cube[t - 2]
    return cube[20:], truth


def races():
    """AR(3) with standard errors for each pixel of a cube of 122 dates."""

    def prepare(method, rows, times):
        cube = np.tile(simulated_cube(200, 122)[0][:, :rows], (1, times, 1))
        return partial(timeseries.fit_ar, cube, order=3, method=method, axis=0)

    def loop(method, count):
        from statsmodels.tsa.ar_model import AutoReg
        from statsmodels.tsa.arima.model import ARIMA

        model = partial(ARIMA, order=(3, 0, 0)) if method == "ml" else partial(AutoReg, lags=3)
        pixels = simulated_cube(20, 122)[0].reshape(122, -1).T[:count]
        return timed(lambda: [model(y).fit().bse for y in pixels], count)

    ours, peer = partial(prepare, "least-squares", 200), partial(loop, "least-squares", 300)
    yield Race("fit_ar, 40,000 x 122, order 3", ours, 40_000, "AutoReg", peer, aim="200")
    ours, peer = partial(prepare, "ml", 40), partial(loop, "ml", 10)
    yield Race("fit_ar, ml, 8,000 x 122", ours, 8000, "ARIMA", peer, headline=False)


def speed():
    report(races())


def quality(field, truth):
    errors = [np.nanmean((fit.coef - truth) ** 2) for fit in (field.least_squares, field)]
    covered = (np.abs(field.coef - truth) < 1.959964 * field.se)[field.status == 0]
    return [*errors, errors[0] / errors[1], covered.mean(), np.mean(field.rise)]


HEADER = ["", "MSE alone", "MSE smoothed", "ratio", "95% covers", "rise"]


def fields():
    """20 simulated recordings of the retina."""
    recordings = [timeseries.simulate_retina(seed=seed) for seed in range(20)]
    values, first, rows = np.stack([one.values for one in recordings]), recordings[0], []
    for options in ({}, {"weighted": True}, {"debias": False}, {"rise": 0.01}):
        field = timeseries.fit_ar_field(values, first.layout.coords, order=3, **options)
        rows.append([options or "cv", *quality(field, first.coef)])
    print(table(HEADER, rows))


def image():
    """256 x 256 pixels and 60 dates; then with a lake and a fifth of the other pixels missing."""
    (cube, truth), rows = simulated_cube(256, 60), []
    for name, debias in (("whole, debias=False", False), ("whole", True), ("gaps", True)):
        if "gaps" in name:
            cube[:, np.random.default_rng(1).random((256, 256)) < 0.2] = np.nan
            cube[:, 60:160, 90:] = np.nan
        start = time.process_time()
        field = timeseries.fit_ar_image(cube, order=2, debias=debias)
        rows.append([name, *quality(field, truth), time.process_time() - start])
    print(table([*HEADER, "CPU seconds"], rows))


def persistence():
    """20 images of 48 x 48 pixels for each case, with one coefficient throughout."""
    rng, rows = np.random.default_rng(0), []
    for coef, dates, cloud in (
        (0.5, 20, 0),
        (0.6, 60, 0.35),
        (0.8, 60, 0),
        (0.9, 40, 0),
        (0.97, 40, 0),
    ):
        cubes = signal.lfilter([1], [1, -coef], rng.normal(size=(dates + 100, 20, 48, 48)), axis=0)[
            100:
        ]
        cubes[rng.random(cubes.shape) < cloud] = np.nan
        field = timeseries.fit_ar_image(cubes)
        biases = (np.nanmean(fit.coef) - coef for fit in (field.least_squares, field))
        rows.append([str(coef), dates, cloud, *biases, quality(field, coef)[3]])
    print(table(["coef", "dates", "missing", "bias alone", "bias smoothed", "95% covers"], rows))


if __name__ == "__main__":
    {job.__name__: job for job in (speed, fields, image, persistence)}[sys.argv[1]]()
