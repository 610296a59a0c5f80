"""Autoregressions and their fields: python -m bench.timeseries speed | fields | image"""

import sys
import time

import numpy as np

from bench.timing import machine, race, ratio
from gpukit import timeseries
from gpukit._text import table
from gpukit._threads import thread_count


def simulated_cube(side, times, seed=0):
    row, column = np.indices((side, side))
    truth = np.stack([0.5 + 0.2 * np.sin(row / 12), -0.2 + 0.2 * np.cos((row + column) / 20)], -1)
    cube = np.random.default_rng(seed).normal(size=(times + 20, side, side))
    for t in range(2, len(cube)):
        cube[t] += truth[..., 0] * cube[t - 1] + truth[..., 1] * cube[t - 2]
    return cube[20:], truth


def speed():
    """AR(3) with standard errors for each pixel of a cube of 122 dates."""
    from statsmodels.tsa.ar_model import AutoReg
    from statsmodels.tsa.arima.model import ARIMA

    cube = simulated_cube(300, 122)[0]
    print(f"{machine()}; {thread_count()} threads, and 1 for statsmodels")
    peers = {
        "least-squares": (cube, 300, lambda y: AutoReg(y, 3).fit().bse),
        "ml": (cube[:, :30], 5, lambda y: ARIMA(y, order=(3, 0, 0)).fit().bse),
    }
    for method, (ours, looped, peer) in peers.items():
        jobs = {
            "ours": lambda y=ours, m=method: timeseries.fit_ar(y, order=3, method=m, axis=0),
            "peer": lambda k=looped, peer=peer: [peer(y) for y in cube[:, 0, :k].T],
        }
        seconds = race(jobs)
        each, theirs = seconds["ours"] / ours[0].size, seconds["peer"] / looped
        print(
            f"{method}: {np.median(each) * 1e6:.1f} µs a pixel against "
            f"{np.median(theirs) * 1e6:.0f}; ratio {ratio(theirs, each)}"
        )


def quality(field, truth):
    errors = [np.nanmean((fit.coef - truth) ** 2) for fit in (field.least_squares, field)]
    covered = (np.abs(field.coef - truth) < 1.959964 * field.se)[field.status == 0]
    return [*errors, errors[0] / errors[1], covered.mean(), np.mean(field.rise)]


HEADER = ["", "MSE alone", "MSE smoothed", "ratio", "95% covers", "rise"]


def fields():
    """20 simulated recordings of the retina."""
    recordings = [timeseries.simulate_retina(seed=seed) for seed in range(20)]
    values, first, rows = np.stack([one.values for one in recordings]), recordings[0], []
    for options in ({}, {"weighted": True}, {"debias": True}, {"rise": 0.01}):
        field = timeseries.fit_ar_field(values, first.layout.coords, order=3, **options)
        rows.append([options or "cv", *quality(field, first.coef)])
    print(table(HEADER, rows))


def image():
    """256 x 256 pixels and 60 dates; then with a lake and a fifth of the other pixels missing."""
    (cube, truth), rows = simulated_cube(256, 60), []
    for name, debias in (("whole", False), ("whole, debias", True), ("gaps, debias", True)):
        if "gaps" in name:
            cube[:, np.random.default_rng(1).random((256, 256)) < 0.2] = np.nan
            cube[:, 60:160, 90:] = np.nan
        start = time.process_time()
        field = timeseries.fit_ar_image(cube, order=2, debias=debias)
        rows.append([name, *quality(field, truth), time.process_time() - start])
    print(table([*HEADER, "CPU seconds"], rows))


if __name__ == "__main__":
    {job.__name__: job for job in (speed, fields, image)}[sys.argv[1]]()
