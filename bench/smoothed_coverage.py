"""How often 95% intervals of rank, quantile and censored fits hold the truth, on simulated data.

python -m bench.smoothed_coverage [replicates]
"""

import sys
from functools import partial

import numpy as np
from scipy import stats

from gpukit.regression import fit_aft, fit_quantile, fit_rank

LENGTH = 130
AFT_SLOPES = np.array([-0.5, 0.3])
# Published for this design, by n: mean exact and smoothed estimates, mean error, true error.
PUBLISHED = {
    65: ((-0.539, 0.331), (-0.540, 0.332), (0.126, 0.123), (0.132, 0.128)),
    130: ((-0.535, 0.324), (-0.537, 0.323), (0.091, 0.090), (0.098, 0.105)),
}


def percent_covered(fit, truth) -> str:
    """For each coefficient. A fit without errors counts as a miss."""
    bounds = fit.conf_int()
    inside = (bounds[..., 0] < truth) & (truth < bounds[..., 1])
    return " ".join(f"{100 * share:4.1f}" for share in inside.mean(axis=0))


def report(name: str, fit, truth) -> None:
    smoothed, exact = (percent_covered(fit(smooth=smooth), truth) for smooth in (True, False))
    print(f"{name:52} {smoothed:>14}   {exact:>14}", flush=True)


def independent(rng: np.random.Generator, replicates: int) -> None:
    x = rng.uniform(0, 2, size=(replicates, LENGTH, 1))
    settings = {
        "t(3)": (stats.t(3), 1.0, 0.0),
        "normal, spread 0.5 + x": (stats.norm, 0.5, 1.0),
        "t(3), spread 0.5 + x": (stats.t(3), 0.5, 1.0),
    }
    for name, (law, level, rise) in settings.items():
        errors = law.rvs(size=(replicates, LENGTH), random_state=rng)
        y = 1 + 2 * x[..., 0] + (level + rise * x[..., 0]) * errors
        report(f"rank; {name}", partial(fit_rank, y, x), [1, 2])
        for q in (0.5, 0.9):
            truth = np.array([1, 2]) + law.ppf(q) * np.array([level, rise])
            report(f"quantile {q}; {name}", partial(fit_quantile, y, x, q=q), truth)


def clustered(rng: np.random.Generator, replicates: int) -> None:
    """One covariate is constant within a cluster. Half of the error variance is shared."""
    groups = np.arange(LENGTH) % 40
    shared, own = rng.normal(size=(2, replicates, 40)), rng.normal(size=(2, replicates, LENGTH))
    x = np.stack([shared[0][:, groups], own[0]], axis=-1)
    y = x @ [1, 2] + (shared[1][:, groups] + own[1]) / np.sqrt(2)
    report("rank; 40 clusters", partial(fit_rank, y, x, groups=groups), [0, 1, 2])
    others = {"correlation='auto'": {"groups": groups, "correlation": "auto"}, "ignored": {}}
    for name, options in others.items():
        covered = percent_covered(fit_rank(y, x, **options), [0, 1, 2])
        print(f"{'rank; 40 clusters, ' + name:52} {covered:>14}")
    limit = rng.normal(1, 2, y.shape)
    fit = fit_aft(np.exp(np.minimum(y, limit)), x, event=y <= limit, groups=groups)
    print(f"{'AFT; 40 clusters':52} {percent_covered(fit, [1, 2]):>14}")


def censored(rng: np.random.Generator, replicates: int) -> None:
    """Two normal covariates, normal errors, and times censored by a Gamma(2, 1) variable."""
    for length, published in PUBLISHED.items():
        x = rng.normal(size=(replicates, length, 2))
        life = np.exp(x @ AFT_SLOPES + rng.normal(size=(replicates, length)))
        limit = rng.gamma(2, size=life.shape)
        fit = partial(fit_aft, np.minimum(life, limit), x, event=life <= limit)
        smoothed, exact = fit(), fit(smooth=False)
        print(f"\nAFT, n = {length}, {np.mean(life > limit):.0%} censored, true slopes -0.5, 0.3")
        print(f"{'':28}{'here':>15}{'published':>18}")
        ours = {
            "mean exact estimate": exact.coef.mean(axis=0),
            "mean smoothed estimate": smoothed.coef.mean(axis=0),
            "mean standard error": smoothed.se.mean(axis=0),
            "true standard error": smoothed.coef.std(axis=0),
        }
        for (name, (a, b)), (c, d) in zip(ours.items(), published, strict=True):
            print(f"  {name:26}{a:8.3f}{b:7.3f}   {c:8.3f}{d:7.3f}")
        for name, found in (("smoothed", smoothed), ("exact", exact)):
            print(f"  {'coverage, ' + name:26}{percent_covered(found, AFT_SLOPES):>15}")


def limits(rng: np.random.Generator, replicates: int) -> None:
    print()
    groups = np.arange(LENGTH) % 10
    x = rng.normal(size=(replicates, 10, 1))[:, groups]
    y = rng.normal(size=(replicates, 10))[:, groups] + rng.normal(size=(replicates, LENGTH))
    print(f"rank; 10 clusters: {percent_covered(fit_rank(y, x, groups=groups), 0)}")
    for spread in (1, 3):
        level = rng.random((replicates, 1))
        y = np.round(level + spread * rng.normal(size=(replicates, LENGTH)))
        fit = fit_quantile(y, np.linspace(-1, 1, LENGTH))
        usable = fit.status == 0
        covered = np.mean(fit.conf_int()[usable, 1].prod(axis=-1) < 0)
        print(
            f"median of whole numbers, spread {spread}, no slope: "
            f"{usable.mean():.0%} have errors, and {covered:.0%} of those cover the slope"
        )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print(
        f"{f'Coverage in %, n = {LENGTH}, {count:,} samples':52} {'smoothed':>14}   {'exact':>14}"
    )
    for seed, study in enumerate((independent, clustered, censored, limits)):
        study(np.random.default_rng(seed), count)
