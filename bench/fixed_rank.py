"""Fixed rank kriging: python -m bench.fixed_rank airs | study [replicates] | coverage | million"""

import itertools
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from bench.timing import Race, machine
from gpukit import Status
from gpukit._text import table
from gpukit.spatial import BisquareBasis, fit_fixed_rank

METHODS = ("moments", "robust", "reml")


def scores(found, observed):
    error = found.mean - observed
    covered = np.mean(np.abs(error) < 1.959964 * found.se)
    return [np.sqrt(np.mean(error**2)), found.crps(observed).mean(), covered]


def airs():
    """CO2 of 1-3 May 2003. Held out: a random tenth, and a box of 30 degrees in the Pacific."""
    data = pd.read_csv(Path(os.environ["GPUKIT_DATA"], "tables/airs_co2_2003-05-01_03.csv"))
    sites, clean = data[["lon", "lat"]].to_numpy(), data.co2avgret.to_numpy()
    rng = np.random.default_rng(0)
    box = (np.abs(sites - (-140, 0)) < 15).all(axis=1)
    tenth = (rng.random(len(clean)) < 0.1) & ~box
    spoilt = clean + (rng.random(len(clean)) < 0.02) * rng.normal(0, 50, len(clean))
    kept = ~(tenth | box)
    print(f"{kept.sum():,} fitted, {tenth.sum():,} and {box.sum():,} held out")
    rmse = [np.sqrt(np.mean((clean[held] - clean[kept].mean()) ** 2)) for held in (tenth, box)]
    print("RMSE of the mean alone: {:.3f} and {:.3f}".format(*rmse))
    rows = []
    for (name, values), method in itertools.product(
        (("as measured", clean), ("2% outliers", spoilt)), METHODS
    ):
        fit = fit_fixed_rank(values[kept], sites[kept], method=method, lonlat=True)
        found = [scores(fit.predict(sites[held]), clean[held]) for held in (tenth, box)]
        rows.append([name, method, Status(fit.status).name, *np.round(found, 3).ravel()])
    print(table(["data", "method", "status", *["RMSE", "CRPS", "cover"] * 2], rows))


def study(replicates="5"):
    """The robust fit's published design, at n = 10,000 and its two smallest bases.

    Its inverse Wishart leaves the coefficients a variance of 1/1226, so next to no field. The
    "strong" rows rescale that to 1.
    """
    rng, corners = np.random.default_rng(0), np.array([[0, 0], [100, 100]])
    fine = BisquareBasis.over(corners, counts=[35 * 35])
    root, n = np.linalg.cholesky(np.exp(-cdist(fine.knots, fine.knots))), 10_000
    noises = {
        f"{share:.0%} outliers": lambda share=share: (
            rng.normal(size=n) * np.where(rng.random(n) < share, 10, 1)
        )
        for share in (0, 0.05, 0.1, 0.2)
    } | {f"exponential {rate}": lambda rate=rate: rng.exponential(1 / rate, n) for rate in (0.1, 1)}
    crps = {}
    for _ in range(int(replicates)):
        sites = rng.uniform(0, 100, (n, 2))
        held, design = (np.abs(sites - 50) < 10).all(axis=1), fine(sites)
        # A normal vector whose covariance is inverse Wishart is a multivariate t.
        field = design @ (root @ rng.normal(size=len(fine))) / np.sqrt(rng.chisquare(len(fine) + 3))
        cases = [("published", name) for name in noises] + [
            ("strong", name) for name in list(noises)[:4:2]
        ]
        strength = {"published": 1, "strong": np.sqrt(len(fine) + 1)}
        values = np.array([strength[kind] * field + noises[name]() for kind, name in cases])
        values += 1 + sites @ (0.01, 0.05)
        for count, method in itertools.product((64, 100), METHODS):
            basis = BisquareBasis.over(corners, counts=[count])
            fit = fit_fixed_rank(
                values[:, ~held], sites[~held], basis=basis, method=method, trend=1
            )
            found = fit.predict(sites[held]).crps(values[:, held]).mean(axis=1)
            for case, score in zip(cases, found, strict=True):
                crps.setdefault(case, {}).setdefault(method, []).append(score)

    def row(name, cases):
        each = {m: np.concatenate([crps[case][m] for case in cases]) for m in METHODS}
        ratio = each["moments"] / each["robust"]
        figures = [*map(np.median, each.values()), np.median(ratio), np.mean(ratio > 1)]
        return [name, *np.round(figures, 3)]

    rows = [row(", ".join(case), [case]) for case in cases]
    rows += [row("all outliers", cases[:4]), row("all exponential", cases[4:6])]
    print(table(["median CRPS", *METHODS, "moments/robust", "robust wins"], rows))
    print("Published: outliers 1.09 and 0.688; exponential 1.08 and 0.653")


def coverage():
    """95% intervals for fields drawn from the model, with its parameters estimated."""
    rng, rows = np.random.default_rng(0), []
    sites, points = rng.random((5000, 2)), rng.random((500, 2))
    basis = BisquareBasis.over(sites, counts=(16, 64))
    coef = rng.normal(size=(40, len(basis))) * np.where(basis.radius > basis.radius.min(), 1, 0.5)
    values, truth = (coef @ basis(places).T for places in (sites, points))
    values, new = (a + rng.normal(size=a.shape) for a in (values, truth))
    for method in METHODS:
        fit = fit_fixed_rank(values, sites, basis=basis, method=method)
        signal = scores(fit.predict(points, smooth=True), truth)
        figures = [scores(fit.predict(points), new)[2], signal[2], signal[0]]
        rows.append([method, *np.round(figures, 3), int(np.sum(fit.status != Status.OK))])
    print(table(["method", "covers new value", "covers field", "RMSE", "not OK of 40"], rows))


def races():
    def prepare(times):
        sites = np.random.default_rng(0).random((100_000 * times, 2))
        values = np.sin(9 * sites[:, 0]) + np.random.default_rng(1).normal(size=len(sites))
        return lambda: fit_fixed_rank(values, sites)

    yield Race("fit_fixed_rank, 100,000 sites", prepare, aim="2 GB for a million", large_peak=True)


def million():
    rng = np.random.default_rng(0)
    print(machine())
    for count, method in ((250_000, "reml"), *((1_000_000, method) for method in METHODS)):
        sites, points = rng.random((2, count, 2))
        truth, signal = (np.sin(9 * a[:, 0]) * np.cos(7 * a[:, 1]) for a in (points, sites))
        start = time.process_time()
        fit = fit_fixed_rank(signal + rng.normal(size=count), sites, method=method)
        fitted = time.process_time()
        error = np.std(fit.predict(points, smooth=True).mean - truth)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(
            f"{count:,} sites and points, {len(fit.basis)} functions, {method}: CPU seconds "
            f"{fitted - start:.1f} + {time.process_time() - fitted:.1f}, RMSE {error:.3f}, "
            f"peak so far {peak:.0f} MB"
        )


if __name__ == "__main__":
    {job.__name__: job for job in (airs, study, coverage, million)}[sys.argv[1]](*sys.argv[2:])
