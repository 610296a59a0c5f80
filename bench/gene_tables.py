"""Tables 1 and 2 of Li (2020), REVSTAT 18:153, simulated again and printed beside the paper's.

python -m bench.gene_tables [--simulations 1000] [--rows 1,1.05,1.01,1.001]
"""

import argparse
import time
from itertools import product

import numpy as np

from bench.timing import machine
from gpukit._text import table
from gpukit.glm import all_pairs, simultaneous_test

GENES, CHANGED, REPLICATES = 20, 5, 200
TREATMENT, CELL, LANE, _ = np.array(list(product(range(4), range(3), range(6), range(2)))).T
X = np.hstack([np.eye(k)[codes][:, 1:] for codes, k in ((TREATMENT, 4), (CELL, 3), (LANE, 6))])
LIBRARY = np.full(144, np.log(1e6))
LOG_MEAN = (
    LIBRARY
    - 3
    + np.array([0.5, -1, 0.5])[CELL]
    + np.array([0.25, -0.5, 0.75, -1.25, 1.5, -0.75])[LANE]
)
EFFECT = np.array([-0.02, 0.01, 0.01, 0])
DIFFERS = np.array([EFFECT[a] != EFFECT[b] for a in range(4) for b in range(a + 1, 4)])
# For each dispersion and method: FWER0, FWER1, FDR, power; the critical value's mean and sd.
PAPER = {
    "1": {"none": (0.993, 0.970, 0.146, np.nan), "normal": (0.072, 0.059, 0.003, 0.889, 3.519, 0.090), "poisson": (0.052, 0.037, 0.002, 0.878, 3.606, 0.094)},
    "1.05": {"normal": (0.084, 0.061, 0.003, 0.861, 3.522, 0.086), "poisson": (0.051, 0.035, 0.002, 0.849, 3.611, 0.094)},
    "1.01": {"normal": (0.073, 0.045, 0.002, 0.887, 3.524, 0.090), "poisson": (0.049, 0.034, 0.002, 0.874, 3.609, 0.095)},
    "1.001": {"normal": (0.065, 0.065, 0.003, 0.886, 3.516, 0.084), "poisson": (0.050, 0.045, 0.002, 0.872, 3.604, 0.097)},
}  # fmt: skip
PAPER_QUANTILE = {"1": 3.604, "1.05": 3.617, "1.01": 3.605, "1.001": 3.604}


def experiment(rng: np.random.Generator, row: str, partial: bool) -> np.ndarray:
    """Poisson counts, plus rounded normal noise for the overdispersion."""
    changed = np.arange(GENES)[:, None] >= GENES - CHANGED
    mean = np.exp(LOG_MEAN + partial * changed * EFFECT[TREATMENT])
    dispersion = np.where(changed & (row == "1.05"), 1.1, float(row))
    return rng.poisson(mean) + np.round(rng.normal(0, np.sqrt((dispersion - 1) * mean)))


def simulate(row: str, partial: bool, simulations: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """|statistics| (simulations, genes, 6), and each method's critical values."""
    rng = np.random.default_rng([list(PAPER).index(row), partial])
    sizes, critical = [], {"normal": [], "poisson": []}
    options = {"contrasts": all_pairs(TREATMENT), "offset": LIBRARY, "replicates": REPLICATES}
    for _ in range(simulations):
        counts, seed = experiment(rng, row, partial), int(rng.integers(2**62))
        for method, values in critical.items():
            test = simultaneous_test(counts, X, method=method, seed=seed, **options)
            values.append(test.critical_value)
        sizes.append(np.abs(test.statistic))
    found = {method: np.array(values) for method, values in critical.items()}
    return np.array(sizes), found | {"none": np.full(simulations, 1.959964)}


def error_rates(null: np.ndarray, partial: np.ndarray) -> list[float]:
    """From the rejections under the complete null and under the partial one."""
    real = (np.arange(GENES)[:, None] >= GENES - CHANGED) & DIFFERS
    false, made = (partial & ~real).sum(axis=(1, 2)), partial.sum(axis=(1, 2))
    rates = [null.any(axis=(1, 2)), false > 0, false / np.maximum(made, 1), partial[:, real]]
    return [float(np.mean(rate)) for rate in rates]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=1000)
    parser.add_argument("--rows", default=",".join(PAPER))
    options, start, first, second = parser.parse_args(), time.perf_counter(), [], []
    for row in options.rows.split(","):
        null, partial = (simulate(row, flag, options.simulations) for flag in (False, True))
        for method, theirs in PAPER[row].items():
            ours = error_rates(
                *(sizes > cuts[method][:, None, None] for sizes, cuts in (null, partial))
            )
            cells = (f"{a:.3f} [{b:.3f}]" for a, b in zip(ours, theirs, strict=False))
            first.append([row, method, *cells])
        line = [
            row,
            f"{np.quantile(null[0].max(axis=(1, 2)), 0.95):.3f} [{PAPER_QUANTILE[row]:.3f}]",
        ]
        for method in ("normal", "poisson"):
            cuts, (mean, sd) = null[1][method], PAPER[row][method][4:]
            line.append(f"{cuts.mean():.3f} ({cuts.std():.3f}) [{mean:.3f} ({sd:.3f})]")
        second.append(line)
    print(f"{machine()}\nOurs, with the paper's in brackets\n")
    print(table(["dispersion", "method", "FWER0", "FWER1", "FDR", "power"], first), end="\n\n")
    print(table(["dispersion", "simulated quantile", "normal (sd)", "bootstrap (sd)"], second))
    print(f"\n{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
