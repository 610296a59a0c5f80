"""How often each criterion picks the true working correlation, and how well intervals cover.

python -m bench.gee_criteria
"""

import numpy as np

from gpukit._text import table
from gpukit.glm import choose_covariance, fit_gee

SIMULATIONS, VISITS = 1000, 5
LAG = np.abs(np.subtract.outer(np.arange(VISITS), np.arange(VISITS)))
TRUTHS = {
    "independence": np.eye(VISITS),
    "exchangeable": 0.4 ** (LAG > 0),
    "ar1": 0.5**LAG,
    "ma1": np.where(LAG < 2, 0.4**LAG, 0),
}


def simulate(family: str, truth: str, clusters: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A term that varies within clusters and one that does not, both with the coefficient 0.3.

    Counts are sums of Poisson parts, each shared by a run of visits, so their correlations are
    exact; for that, their first term is constant within clusters too.
    """
    rng, groups = np.random.default_rng(0), np.arange(clusters * VISITS) // VISITS
    shape, r = (SIMULATIONS, clusters), TRUTHS[truth]
    x = rng.normal(size=(groups.size, 2))
    x[:, 1] = groups % 2
    if family == "gaussian":
        noise = rng.normal(size=(*shape, VISITS)) @ np.linalg.cholesky(r).T
        return 0.3 * x.sum(axis=1) + noise.reshape(SIMULATIONS, -1), x, groups
    x[:, 0] = x[groups * VISITS, 0]
    mean, y = np.exp(1 + 0.3 * x[::VISITS].sum(axis=1)), np.zeros((*shape, VISITS))
    padded = np.pad(r, 1)
    for j, k in zip(*np.triu_indices(VISITS), strict=True):
        share = padded[j + 1, k + 1] - padded[j, k + 1] - padded[j + 1, k + 2] + padded[j, k + 2]
        y[..., j : k + 1] += rng.poisson(mean * max(share, 0), shape)[..., None]
    return y.reshape(SIMULATIONS, -1), x, groups


def choices(family: str, clusters: int) -> list[list[object]]:
    rows = []
    for position, truth in enumerate(TRUTHS):
        y, x, groups = simulate(family, truth, clusters)
        choice = choose_covariance(y, x, groups=groups, family=family, candidates=list(TRUTHS))
        picked = np.nan_to_num(choice.criteria, nan=np.inf).argmin(axis=1)
        rows.append(
            [
                f"{family}, {clusters} clusters, {truth}",
                *(f"{v:.0%}" for v in np.mean(picked == position, axis=0)),
            ]
        )
    return rows


def coverage(clusters: int, correlation: str) -> list[object]:
    y, x, groups = simulate("poisson", "ar1", clusters)
    row: list[object] = [f"{clusters} clusters, {correlation}"]
    for covariance in ("model", "sandwich", "corrected"):
        fit = fit_gee(
            y, x, groups=groups, family="poisson", correlation=correlation, covariance=covariance
        )
        row.append(f"{np.mean(np.prod(fit.conf_int()[:, 1:] - 0.3, axis=-1) < 0):.1%}")
    return row


if __name__ == "__main__":
    settings = [("gaussian", 30), ("gaussian", 100), ("poisson", 100)]
    header = ["truth, among those four", "L_G", "L_RM", "delta0", "delta1", "delta2", "QIC"]
    print(table(header, [row for setting in settings for row in choices(*setting)]), end="\n\n")
    rows = [coverage(k, name) for k in (15, 100) for name in ("independence", "ar1")]
    print(table(["95% intervals; counts with AR(1)", "model", "sandwich", "corrected"], rows))
