"""Coverage of the slope's 95% interval, in simulation: `python -m bench.family_coverage`."""

from functools import partial

import numpy as np

from gpukit._text import table
from gpukit.regression import fit_lts, fit_m, fit_mm, fit_s
from gpukit.resampling import bootstrap

LENGTH, SERIES, RESAMPLED_SERIES = 100, 4000, 1000
ESTIMATORS = {
    'fit_m(c="auto")': partial(fit_m, c="auto"),
    'fit_m(c="auto", loss="bisquare")': partial(fit_m, c="auto", loss="bisquare"),
    "fit_m(mallows=True)": partial(fit_m, mallows=True),
    "fit_s": partial(fit_s, starts=100),
    'fit_s(c="auto")': partial(fit_s, c="auto", starts=100),
    "fit_mm": partial(fit_mm, starts=100),
    "fit_lts": partial(fit_lts, starts=100),
    "fit_lts(reweight=False)": partial(fit_lts, starts=100, reweight=False),
}


def samples(series: int, columns: int) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    draws = (rng.normal, rng.laplace, partial(rng.standard_t, 1.5))
    return [
        (draw(size=(series, LENGTH)), rng.normal(size=(series, LENGTH, columns))) for draw in draws
    ]


def covered(bounds: np.ndarray) -> str:
    return f"{100 * np.mean((bounds[:, 1, 0] < 0) & (bounds[:, 1, 1] > 0)):.1f}"


def main() -> None:
    names, data = ["normal", "Laplace", "t(1.5)"], [*samples(SERIES, 1), samples(SERIES, 3)[0]]
    rows = [[k, *(covered(fit(*d).conf_int()) for d in data)] for k, fit in ESTIMATORS.items()]
    print(
        table([f"n = {LENGTH}, 2 terms", *names, "normal, 4 terms"], rows), end="\n\n", flush=True
    )

    fits, rows = [fit_m(*sample) for sample in samples(RESAMPLED_SERIES, 1)], []
    for scheme in ("pairs", "multiplier", "residual", "parametric"):
        results = (bootstrap(fit, scheme=scheme, replicates=399) for fit in fits)
        cells = (f"{covered(r.conf_int())} / {covered(r.conf_int(method='bca'))}" for r in results)
        rows.append([scheme, *cells])
    print(table(["Bootstrap of fit_m: percentile / BCa", *names], rows))


if __name__ == "__main__":
    main()
