"""Family-wise error on simulated genes as few and as overdispersed as real ones.

python -m bench.gene_errors
"""

import warnings

import numpy as np

from gpukit._text import table
from gpukit.glm import simultaneous_test

GENES, SIMULATIONS, REPLICATES = 100, 1000, 39
METHODS = [
    ("normal", 0),
    ("poisson", 0),
    ("poisson", 1),
    ("negative-binomial", 0),
    ("negative-binomial", 1),
]


def errors(samples: int, typical_excess: float) -> list[float]:
    """No gene changes. Means run from 2 to 2,000, and library sizes vary twofold."""
    rng, treated = np.random.default_rng(0), np.arange(samples) % 2
    wrong = np.zeros(len(METHODS))
    for seed in range(SIMULATIONS):
        offset = rng.uniform(-0.35, 0.35, samples)
        mean = np.exp(rng.uniform(np.log(2), np.log(2000), (GENES, 1)) + offset)
        k = typical_excess * rng.lognormal(0, 0.7, (GENES, 1))
        counts = rng.poisson(mean * rng.gamma(1 / k, k, mean.shape) if typical_excess else mean)
        options = {"contrasts": [0, 1], "offset": offset, "replicates": REPLICATES, "seed": seed}
        for j, (method, floor) in enumerate(METHODS):
            test = simultaneous_test(
                counts, treated, method=method, min_dispersion=floor, **options
            )
            wrong[j] += np.any(test.pvalue <= 0.05)
    return (wrong / SIMULATIONS).tolist()


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Poisson draws")
    header = ["samples, k", *(method + ", floor 1" * floor for method, floor in METHODS)]
    settings = [(7, 0.0), (7, 0.05), (16, 0.5)]
    print(table(header, [[f"{n}, {k}", *errors(n, k)] for n, k in settings]))
