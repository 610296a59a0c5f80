"""Variograms and kriging on simulated fields: `python -m bench.spatial speed|coverage|memory`."""

import sys
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from bench.r import run_r
from bench.timing import Job, Race, report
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


def scattered(count: int, targets: int = 100_000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    sites, points = rng.uniform(0, 1000, (count, 2)), rng.uniform(0, 1000, (targets, 2))
    return np.sin(sites / 60).sum(axis=1) + rng.normal(0, 0.3, count), sites, points


def _prepare_variogram(times: int) -> Job:
    return partial(spatial.variogram, *scattered(20_000 * times)[:2])


def _prepare_kriging(times: int) -> Job:
    values, sites, points = scattered(20_000, 100_000 * times)
    return partial(spatial.krige, values, sites, points, model=MODEL, neighbours=32)


def _gstat(script: str, *fields: str, ours: Job) -> float:
    """Its seconds on the same job, whose answer it must share."""
    values, sites, points = scattered(20_000)
    found = ours()
    peer = run_r(_SITES + script, xy=sites, z=values, at=points, edges=getattr(found, "edges", 0))
    expected = np.concatenate([getattr(found, name) for name in fields])
    np.testing.assert_allclose(peer[1:], expected, rtol=0, atol=1e-10)
    return peer[0]


def races() -> Iterator[Race]:
    yield Race(
        "variogram, 20,000 sites",
        _prepare_variogram,
        peer="gstat",
        time_peer=lambda: _gstat(_VARIOGRAM, "gamma", ours=_prepare_variogram(1)),
        aim="10",
    )
    yield Race(
        "krige, 20,000 sites to 100,000 points, 32 neighbours",
        _prepare_kriging,
        peer="gstat",
        time_peer=lambda: _gstat(_KRIGE, "mean", "variance", ours=_prepare_kriging(1)),
        aim="5",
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
    {"speed": lambda: report(races()), "coverage": coverage, "memory": memory}[sys.argv[1]]()
