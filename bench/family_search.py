"""Does the search find as good a solution as robustbase? `python -m bench.family_search`."""

import numpy as np

from bench.r import run_r
from gpukit._text import table
from gpukit.regression import fit_lts, fit_s

SETS = 60
_PEERS = """
suppressMessages(library(robustbase)); set.seed(1)
result <- sapply(seq_len(nrow(y)), function(k) suppressWarnings({
  X <- matrix(x[k, , ], ncol(y)); lts <- ltsReg(X, y[k, ], mcd = FALSE)
  squares <- sort((y[k, ] - cbind(1, X) %*% lts$raw.coefficients)^2)
  c(lmrob.S(cbind(1, X), y[k, ], lmrob.control(k.max = 2000))$scale, sum(squares[1:lts$quan]))
}))
"""


def contaminated(length: int, columns: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """10-40% outliers; in every other set they are bad leverage points."""
    x = rng.normal(size=(SETS, length, columns))
    y = x.sum(axis=2) + rng.normal(size=(SETS, length))
    bad = np.arange(length) < length * rng.uniform(0.1, 0.4, (SETS, 1))
    x[::2, :, 0] += 8 * bad[::2]
    return y - bad * rng.uniform(5, 20, (SETS, 1)), x


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    for length, columns in ((50, 1), (150, 1), (60, 3), (150, 5)):
        y, x = contaminated(length, columns, rng)
        theirs = run_r(_PEERS, y=y, x=x).reshape(-1, 2).T
        squares = np.sort((y - fit_lts(y, x, reweight=False).predict()) ** 2)
        trimmed = squares[:, : (length + columns + 2) // 2].sum(axis=1)
        # robustbase rounds its constant to 1.54764, which moves the scale by 3e-6.
        ratios = np.array([fit_s(y, x, breakdown=0.5).scale, trimmed]) / theirs
        cells = (f"{np.sum(r > 1 + 1e-5)} / {np.sum(r < 1 - 1e-5)}" for r in ratios)
        rows.append([f"{length} x {columns + 1}", SETS, *cells])
    print(table(["Simulated", "sets", "S: worse / better", "LTS: worse / better"], rows))


if __name__ == "__main__":
    main()
