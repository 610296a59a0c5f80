"""Small-area estimates and selection, in simulation: `python -m bench.area_studies`."""

from typing import NamedTuple

import numpy as np

from gpukit._text import table
from gpukit.smallarea import adaptive_fence, estimate_areas, fit_nested_error, select_by_bic

IOWA = [1, 1, 1, 2, 3, 3, 3, 3, 4, 5, 5, 5]  # segments in each county
UNITS = 60  # in each area


class Surveys(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    groups: np.ndarray
    means: np.ndarray
    truth: np.ndarray


def surveys(counts, ratio, series, *, skewed=False, curved=False) -> Surveys:
    """Finite populations, and a simple random sample of `counts` units from each area of each."""
    rng, areas = np.random.default_rng(0), len(counts)

    def noise(*shape):
        return rng.exponential(size=shape) - 1 if skewed else rng.normal(size=shape)

    x = rng.normal(size=(series, areas, UNITS)) + 0.5 * rng.normal(size=(series, areas, 1))
    y = 2 * x + np.sqrt(ratio) * noise(series, areas, 1) + noise(series, areas, UNITS)
    if curved:  # the slope between areas is not the slope within them
        y += 2 * x.mean(axis=-1, keepdims=True) + 0.3 * x**2
    taken = np.arange(UNITS) < np.array(counts)[:, None]
    means = x.mean(axis=-1, keepdims=True)
    return Surveys(y[:, taken], x[:, taken, None], np.nonzero(taken)[0], means, y.mean(axis=-1))


def estimate(case: Surveys, method="reml", **options):
    fit = fit_nested_error(case.y, case.x, groups=case.groups, method=method)
    labels = np.arange(case.truth.shape[1])
    return estimate_areas(fit, case.means, areas=labels, sizes=UNITS + 0 * labels, **options)


def coverage(series: int = 600) -> str:
    """% of 95% intervals that hold the area's mean, and (estimated / true mean squared error)."""
    cases = {
        "12 areas, λ = 1": surveys([*IOWA, 0], 1, series),
        "12, λ = 0.25": surveys([*IOWA, 0], 0.25, series),
        "12, λ = 4": surveys([*IOWA, 0], 4, series),
        "48, λ = 1": surveys([*IOWA, 0] * 4, 1, series // 2),
        "48, λ = 0.25": surveys([*IOWA, 0] * 4, 0.25, series // 2),
        "48, λ = 1, skewed": surveys([*IOWA, 0] * 4, 1, series // 2, skewed=True),
        "48, λ = 0": surveys([*IOWA, 0] * 4, 0, series // 2),
    }
    ways = {
        "EBLUP, REML": {},
        "EBLUP, ML": {"method": "ml"},
        "EBLUP, constants": {"method": "constants"},
        "EBLUP, bootstrap": {"mse": "bootstrap", "replicates": 50},
        "survey regression": {"predictor": "survey-regression"},
        "synthetic": {"predictor": "synthetic"},
        "OBP, bootstrap": {"predictor": "obp", "replicates": 50},
    }
    rows = {name: [name] for name in (*ways, "unsampled areas")}
    for case in cases.values():
        for name, options in ways.items():
            found = estimate(case, **options)
            low, high = np.moveaxis(found.conf_int(), -1, 0)
            held, squares = (low < case.truth) & (case.truth < high), (found.mean - case.truth) ** 2
            parts = {name: found.count > 0} | (
                {} if options else {"unsampled areas": found.count == 0}
            )
            for row, part in parts.items():
                ratio = found.mse[part].mean() / squares[part].mean()
                rows[row].append(f"{100 * held[part].mean():.1f} ({ratio:.2f})")
    return table(["Coverage, % (MSE / true)", *cases], rows.values())


def accuracy(series: int = 500) -> str:
    rows = []
    for name, curved in (("right", False), ("wrong", True)):
        case = surveys(IOWA * 4, 0.25, series, curved=curved)
        errors = [
            np.mean((estimate(case, predictor=p, replicates=10).mean - case.truth) ** 2)
            for p in ("eblup", "obp", "survey-regression", "synthetic")
        ]
        rows.append([name, *(f"{error:.3f}" for error in errors)])
    return table(["MSE, if the model is", "EBLUP", "OBP", "survey regression", "synthetic"], rows)


def selection(series: int = 60) -> str:
    rng, rows = np.random.default_rng(0), []
    for slopes in ([0] * 5, [1, 0, 0, 0, 0], [10, 1, 0, 0, 0], [3, 2, 1, 1, 1]):
        cells = []
        for counts in (IOWA, IOWA * 4):
            groups = np.repeat(np.arange(len(counts)), counts)
            x = rng.normal(size=(series, len(groups), 5))
            y = x @ slopes + rng.normal(size=(series, len(counts)))[:, groups]
            y += rng.normal(size=y.shape)
            for choose in (select_by_bic, adaptive_fence):
                right = (choose(y, x, groups=groups).included == np.not_equal(slopes, 0)).all(-1)
                cells.append(f"{100 * right.mean():.0f}")
        rows.append([", ".join(map(str, slopes)), *cells])
    header = ["% right, with the slopes", "BIC, 36 rows", "fence", "BIC, 144 rows", "fence"]
    return table(header, rows)


if __name__ == "__main__":
    for study in (coverage, accuracy, selection):
        print(study(), end="\n\n", flush=True)
