"""Variograms and kriging on simulated fields: `python -m bench.spatial speed|coverage|memory`."""

import sys
import tracemalloc
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from bench.r import run_r
from bench.timing import machine, race, ratio
from gpukit import spatial

MODEL = spatial.Spherical(1, 300, 0.1)
_SITES = """
suppressMessages(library(gstat))
sites <- data.frame(x = xy[, 1], y = xy[, 2], z = z)
"""
_VARIOGRAM = """
time <- seconds(found <- variogram(z ~ 1, ~x + y, sites, boundaries = edges))
result <- c(time, found$gamma)
"""
_KRIGE = """
points <- data.frame(x = at[, 1], y = at[, 2])
model <- vgm(1, "Sph", 300, 0.1)
time <- seconds(found <- krige(z ~ 1, ~x + y, sites, points, model, nmax = 32, debug.level = 0))
result <- c(time, found$var1.pred, found$var1.var)
"""


def scattered(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    sites, points = rng.uniform(0, 1000, (count, 2)), rng.uniform(0, 1000, (100_000, 2))
    return np.sin(sites / 60).sum(axis=1) + rng.normal(0, 0.3, count), sites, points


def speed(rounds: int = 3) -> None:
    values, sites, points = scattered(20_000)
    edges = spatial.variogram(values, sites).edges

    def kriged() -> np.ndarray:
        found = spatial.krige(values, sites, points, model=MODEL, neighbours=32)
        return np.concatenate([found.mean, found.variance])

    print(f"{machine()}; gstat has one thread")
    for name, script, job in (
        ("variogram of 20,000 sites", _VARIOGRAM, lambda: spatial.variogram(values, sites).gamma),
        ("kriging 100,000 points, 32 neighbours", _KRIGE, kriged),
    ):
        found, seconds = job(), np.zeros((2, rounds))
        for k in range(rounds):
            peer = run_r(_SITES + script, xy=sites, z=values, at=points, edges=edges)
            seconds[:, k] = peer[0], race({name: job}, 1)[name][0]
        theirs, ours = np.median(seconds, axis=1)
        print(
            f"{name}: {ours:.3f} s, gstat {theirs:.2f} s, ratio {ratio(*seconds)}; "
            f"largest difference {np.abs(found - peer[1:]).max():.0e}"
        )


def coverage(fields: int = 200, count: int = 400, held_out: int = 200) -> None:
    """How often 95% intervals hold the truth, with the model known and fitted per field."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1000, (count + held_out, 2))
    sites, points = places[:count], places[count:]
    print("model        kriging    known  fitted")
    for truth in (MODEL, spatial.Exponential(1, 100, 0.1), spatial.Matern(1, 60, 0.1)):
        name = type(truth).__name__.lower()
        covariance = truth.partial_sill - replace(truth, nugget=0)(cdist(places, places))
        signal = rng.normal(size=(fields, len(places))) @ np.linalg.cholesky(covariance).T
        noisy = signal + rng.normal(0, truth.nugget**0.5, signal.shape)
        for kind, trend, options in (
            ("simple", 0, {"mean": 0}),
            ("ordinary", 0, {}),
            ("local", 0, {"neighbours": 32}),
            ("universal", 1, {"trend": 1}),
            ("smooth", 0, {"smooth": True}),
        ):
            values, new = np.split(noisy + trend * places[:, 0] / 200, [count], axis=1)
            new = signal[:, count:] if kind == "smooth" else new
            fitted = spatial.fit_variogram(
                spatial.variogram(values, sites, trend=trend), model=name
            )
            shares = []
            for model in (truth, fitted):
                found = spatial.krige(values, sites, points, model=model, **options)
                shares.append(np.mean(np.abs(new - found.mean) <= 1.959964 * found.se))
            print(f"{name:12} {kind:10} {shares[0]:.1%}  {shares[1]:.1%}")


def memory() -> None:
    """The peak of arrays, traced."""
    values, sites, points = scattered(100_000)
    few = values[:2000], sites[:2000], points[:5000]
    for name, job in {
        "variogram of 100,000 sites": lambda: spatial.variogram(values, sites),
        "local kriging, 100,000 sites and points": lambda: spatial.krige(
            values, sites, points, model=MODEL, neighbours=32
        ),
        "global kriging, 2,000 sites": lambda: spatial.krige(*few, model=MODEL),
    }.items():
        tracemalloc.start()
        job()
        print(f"{name}: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    {"speed": speed, "coverage": coverage, "memory": memory}[sys.argv[1]]()
