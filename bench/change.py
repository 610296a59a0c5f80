"""False discoveries, power and AUC: `python -m bench.change [cubes|null|levels|pairs]`.

The cubes are simulated. The pairs need GPUKIT_DATA.
"""

import sys
from typing import Any

import numpy as np
from scipy import stats

from bench import scenes
from bench.cubes import cleared_cube
from bench.irmad import irmad_statistic
from gpukit import change, mann_kendall
from gpukit._text import table

SEEDS = 10
CUBES: dict[str, dict[str, Any]] = {
    "drop of 1.4 sd": {"drop": 1.4},
    "drop of 1 sd": {"drop": 1},
    "drop of 3 sd": {"drop": 3},
    "60 dates, 2.4 sd": {"dates": 60, "drop": 2.4},
    "20 dates, 4 sd": {"dates": 20, "drop": 4},
    "patches of a few pixels, 1.4 sd": {"drop": 1.4, "patch": 1},
    "noise smoothed over 1 pixel, 1.4 sd": {"drop": 1.4, "noise_range": 1},
    "AR from 0.2 to 0.8, 1.4 sd": {"drop": 1.4, "ar_range": 0.3},
    "no change": {"cleared": 0},
    "no change, noise smoothed": {"cleared": 0, "noise_range": 1},
    "no change, AR from 0.2 to 0.8": {"cleared": 0, "ar_range": 0.3},
}


def outcomes(**options: Any) -> list[float]:
    """For single pixels and pooled: the share of flags that are false, and of changes found."""
    cube, truth = cleared_cube(**options)
    pooled = change.detect(cube)
    mixture = change.fit_mixture(pooled.effect, pooled.count, radius=0)
    single = mixture.probability(pooled.effect, pooled.count) >= mixture.threshold()
    found = []
    for flagged in (single, pooled.changed):
        false = np.sum(flagged & ~truth) / max(flagged.sum(), 1)
        found += [false, flagged[truth].mean()] if truth.any() else [np.nan, flagged.mean()]
    return found


def cubes() -> str:
    rows = []
    for name, options in CUBES.items():
        found = np.array([outcomes(seed=seed, **options) for seed in range(SEEDS)])
        rows.append([name, *(f"{v:.4f}" for v in (*found.mean(axis=0), found[:, 2].max()))])
    return table(["128 x 128", "single FDR", "found", "pooled FDR", "found", "worst FDR"], rows)


def null() -> str:
    """The share of p-values under each level, as a multiple of the level."""
    rows, levels = [], (0.05, 0.01, 0.001)
    for dates in (16, 40, 120):
        for ar in (0.0, 0.5, 0.8):
            test = change.scan(cleared_cube(seed=0, side=300, dates=dates, ar=ar, cleared=0)[0])
            own = change.fit_mixture(test.effect, test.count, radius=0)
            pvalue = own.pvalue(test.effect, test.count)
            shares = [
                np.mean(test.pvalue < 0.01) / 0.01,
                *(np.mean(pvalue < a) / a for a in levels),
            ]
            rows.append([dates, ar, *(f"{share:.2f}" for share in shares)])
    return table(["dates", "AR", "textbook 0.01", *map(str, levels)], rows)


def levels() -> str:
    """How often Mann-Kendall finds a trend that is not there, at the 5% level."""
    cubes = [cleared_cube(seed=0, side=100, ar=ar, cleared=0)[0] for ar in (0.0, 0.5)]
    forms: list[dict[str, Any]] = [
        {},
        {"correction": "hamed-rao"},
        {"correction": "hamed-rao", "lags": 3},
        {"correction": "yue-wang"},
        {"correction": "yue-wang", "lags": 3},
        {"correction": "prewhiten"},
        {"correction": "trend-free-prewhiten"},
        {"seasons": 12},
        {"seasons": 12, "correction": "hirsch-slack"},
    ]
    rows = [
        [str(form), *(f"{np.mean(mann_kendall(c, **form).pvalue < 0.05):.3f}" for c in cubes)]
        for form in forms
    ]
    return table(["120 dates, 30% gaps", "independent", "AR 0.5"], rows)


def auc(score: np.ndarray, truth: np.ndarray) -> float:
    changed, unchanged = score[truth == 2], score[truth == 1]
    return float(stats.mannwhitneyu(changed, unchanged).statistic / changed.size / unchanged.size)


def pairs() -> str:
    rows = []
    for name in ("taizhou", "nanjing"):
        pair, truth = scenes.read_pair(name), scenes._read(name, "truth")[0]
        scores = [irmad_statistic(*pair), *(change.score_pair(*pair, radius=r) for r in (0, 1))]
        rows.append([name, *(f"{auc(s.reshape(truth.shape), truth):.4f}" for s in scores)])
    return table(["AUC", "IR-MAD", "radius=0", "score_pair"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (cubes, null, levels, pairs)}
    for name in sys.argv[1:] or studies:
        print(studies[name](), end="\n\n", flush=True)
