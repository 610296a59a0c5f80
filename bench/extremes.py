"""Extremes on simulated data: python -m bench.extremes speed|likelihood|size|power|coverage"""

import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import stats

from bench.timing import Job, Race, report, timed
from gpukit import Status, extremes
from gpukit._text import table

PEAKS = 100
TIME = np.linspace(-1, 1, PEAKS)


def pareto(shape: float | np.ndarray, size: tuple[int, ...], seed: int = 0) -> np.ndarray:
    return stats.genpareto.rvs(shape, size=size, random_state=np.random.default_rng(seed))


def spread_of_shapes(series: int) -> np.ndarray:
    return pareto(np.linspace(-0.4, 0.8, series)[:, None], (series, PEAKS))


def races(series: int = 10_000, looped: int = 40) -> Iterator[Race]:
    def scipy_loop() -> float:
        y = spread_of_shapes(looped)
        return timed(lambda: [stats.genpareto.fit(row, floc=0) for row in y], looped)

    def prepare(call: Callable[[np.ndarray], object], times: int) -> Job:
        return partial(call, spread_of_shapes(series * times))

    name, peer = "fit_gpd, 10,000 x 100", ("genpareto.fit", scipy_loop)
    yield Race(name, partial(prepare, extremes.fit_gpd), series, *peer, aim="300")
    for name, call in {
        "with a trend": partial(extremes.fit_gpd, time=TIME),
        "shape_trend_test": partial(extremes.shape_trend_test, time=TIME),
        "with a profile interval": lambda y: extremes.fit_gpd(y).quantile(0.99, interval="profile"),
        "numpy engine": partial(extremes.fit_gpd, engine="numpy"),
    }.items():
        yield Race(name, partial(prepare, call), series, headline=False)


def speed() -> None:
    report(races())


def likelihood(series: int = 1000) -> None:
    y = spread_of_shapes(series)
    fit, density = extremes.fit_gpd(y), stats.genpareto.logpdf
    ours = density(y, fit.shape[:, None], scale=fit.scale[:, None]).sum(axis=1)
    gain = ours - [density(row, *stats.genpareto.fit(row, floc=0)).sum() for row in y]
    print(f"at least SciPy's log-likelihood in {np.sum(gain >= 0)} of {series} samples")
    print(f"gain: least {gain.min():.2g}, median {np.median(gain):.2g}, most {gain.max():.2g}")


def rejected(test: extremes.TrendTest | extremes.ExponentialityTest) -> str:
    return f"{100 * np.mean(test.pvalue[np.isfinite(test.pvalue)] <= 0.05):.1f}"


def size(series: int = 20_000, replicates: int = 39) -> None:
    print(f"% rejected at 5%: {series:,} series of {PEAKS} peaks, {replicates} replicates")
    rows = []
    for seed, shape in enumerate((-0.3, 0.0, 0.4)):
        y = pareto(shape, (series, PEAKS), seed)
        row = [shape]
        for test in (extremes.shape_trend_test, extremes.scale_trend_test):
            simulated = partial(test, y, TIME, method="bootstrap", replicates=replicates, seed=seed)
            row += [rejected(test(y, TIME)), rejected(simulated())]
        edge = np.mean(extremes.shape_trend_test(y, TIME).status == Status.BOUNDARY)
        rows.append([*row, f"{100 * edge:.1f}"])
    names = ["shape test", "its bootstrap", "scale test", "its bootstrap", "% BOUNDARY"]
    print(table(["true shape", *names], rows))


def power(series: int = 10_000) -> None:
    laws = {
        "exponential": stats.expon(),
        "GPD -0.25": stats.genpareto(-0.25),
        "GPD 0.25": stats.genpareto(0.25),
        "Weibull 0.8": stats.weibull_min(0.8),
        "Weibull 1.3": stats.weibull_min(1.3),
        "gamma 2": stats.gamma(2),
        "lognormal 1": stats.lognorm(1),
        "uniform": stats.uniform(),
    }
    rng = np.random.default_rng(0)
    y = np.array([law.rvs((series, PEAKS), random_state=rng) for law in laws.values()])
    tests = {
        f"{method} {form}": extremes.exponentiality_test(y, method=method, form=form)
        for method in ("split", "averaged")
        for form in ("sum", "max")
    } | {"Anderson-Darling": extremes.exponentiality_test(y, method="anderson-darling")}
    print(f"% rejected at 5%: {series:,} series of {PEAKS} values")
    rows = (
        [law, *(rejected(test._pick(k)) for test in tests.values())] for k, law in enumerate(laws)
    )
    print(table(["", *tests], rows))


def coverage(series: int = 1500) -> None:
    print(f"% covered by 95% intervals (profile / bootstrap): {series:,} series of {PEAKS} peaks")
    rows = []
    for trend, shape, slope in (
        ("none", -0.3, 0),
        ("none", 0, 0),
        ("none", 0.4, 0),
        ("shape", 0.1, 0.15),
        ("scale", 0.1, 0.3),
    ):
        shapes = shape + slope * TIME * (trend == "shape")
        scales = np.exp(slope * TIME * (trend == "scale"))
        y = scales * pareto(shapes, (series, PEAKS), seed=len(rows))
        fit = extremes.fit_gpd(y, time=TIME, trend=trend, rate=3)
        last = stats.genpareto(shapes[-1], scale=scales[-1])
        level, truth = last.isf(1 / 300), np.array([shape, 1, slope][: len(fit.terms)])
        wald = (fit.coef - 1.96 * fit.se <= truth) & (truth <= fit.coef + 1.96 * fit.se)
        fitted, row = fit.status == Status.OK, []
        for ask, true in (
            (partial(fit.return_level, 100), level),
            (partial(fit.tail_probability, level), 1 / 300),
            (fit.end_point, last.support()[1]),
        ):
            ends = [
                ask(1, interval=kind, replicates=199)[fitted] for kind in ("profile", "bootstrap")
            ]
            covered = (np.mean((end[:, 1] <= true) & (true <= end[:, 2])) for end in ends)
            row.append(" / ".join(f"{100 * share:.1f}" for share in covered))
        errors = " ".join(f"{100 * share:.1f}" for share in wald[fitted].mean(axis=0))
        rows.append([trend, shape, *row, errors])
    names = ["100-year level", "probability", "end point", "coef ± 1.96 se"]
    print(table(["trend", "shape", *names], rows))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (speed, likelihood, size, power, coverage)}
    if not sys.argv[1:] or set(sys.argv[1:]) - set(studies):
        sys.exit(__doc__)
    for name in sys.argv[1:]:
        studies[name]()
