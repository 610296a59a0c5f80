"""Tests of many genes at once, by the distribution of the largest statistic."""

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from scipy import special

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, transpose
from cpu_fallback.max_modulus import bootstrap_maxima, contrast_variances, normal_maxima
from cpu_fallback.status import Status
from gpukit._arrays import float_width, is_float, is_labelled, move, to_float, to_host, widest_float
from gpukit._checks import between, one_of, whole_number
from gpukit._engines import choose_engine
from gpukit._engines.base import Arrays, Engine
from gpukit._series import map_series
from gpukit.glm._contrasts import contrast_matrix
from gpukit.glm._family import Family
from gpukit.glm._findings import SimultaneousTest
from gpukit.glm._problem import Problem, offset_and_weights
from gpukit.glm._rows import blanked, has_status
from gpukit.glm._samples import counts_model, in_memory
from gpukit.glm._solver import Solver
from gpukit.regression._basis import orthogonal_basis

MAX_REPLICATES = 1_000_000
_POISSON = Solver(Family.checked("poisson", None, None, None), 1e-9, 300)
# A replicate needs its statistic to three digits; the Monte Carlo error is far larger.
_REFIT_TOLERANCE = 1e-3
# A launch covers this many replicates of each family, and a family is as small as this allows.
_REPLICATES_AT_ONCE, _MAX_FAMILIES = 1024, 512
_MILD_DISPERSION = 1.2


def simultaneous_test(
    y: Any,
    X: Any = None,
    *,
    contrasts: Any,
    offset: Any = None,
    replicates: int = 1000,
    alpha: float = 0.05,
    method: str = "poisson",
    min_dispersion: float = 0.0,
    seed: int = 0,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> SimultaneousTest:
    """Test every contrast in every gene, with a chance `alpha` of any false finding.

    Each gene gets a Poisson model with a log link. A contrast's statistic is its estimate over its
    standard error, scaled by Pearson's dispersion. All are judged against the largest |statistic|
    in each of `replicates` experiments simulated from the fits. Genes are drawn independently.

    Parameters
    ----------
    y : array (..., n)
        Whole counts. The whole batch is one family of tests, so Dask input is computed at once.
    X : array (n,) or (n, p), or a formula such as "~ condition + batch" with `data`
        If `y` names its samples, they find their rows of `data` by name.
    contrasts
        `all_pairs(...)`, the names of terms, an array (k, coefficients) with the intercept first,
        or a mapping from names to such rows.
    offset : array (n,) or as `y`, or the name of a column
        The log of each library's size; see `library_sizes`.
    method : "poisson", "negative-binomial" or "normal"
        The parametric bootstrap with Poisson draws, or with draws as overdispersed as each gene;
        or the large-sample normal distribution, which finds too much in small experiments.
    min_dispersion : float
        A floor on the dispersion, in the data and the replicates alike. With few samples, a floor
        of 1 stops small counts that agree by chance from giving huge statistics. It is refused
        with Poisson draws.

    Examples
    --------
    Of 50 simulated genes, only the first responds to the treatment:

    >>> import numpy as np
    >>> treated = np.repeat([0, 1], 10)
    >>> mean = np.full((50, 20), 100.0)
    >>> mean[0, treated == 1] = 150
    >>> counts = np.random.default_rng(0).poisson(mean)
    >>> test = simultaneous_test(counts, treated, contrasts=[[0, 1]], replicates=199)
    >>> np.flatnonzero(test.pvalue <= 0.05).tolist()
    [0]
    """
    plan = _Plan.checked(method, replicates, alpha, min_dispersion, seed)
    model = counts_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    counts, design = in_memory(model.series.values), to_host(model.observed.matrix)
    basis, transform = _shared_basis(design, model.terms)
    matrix, names = contrast_matrix(contrasts, model)
    offset = in_memory(offset_and_weights(model, y, offset, None)[0])
    shared = (basis, matrix @ transform)
    row_bytes = 8 * (40 * basis.shape[0] + basis.shape[1] * (12 * basis.shape[1] + 3 * len(names)))
    genes, name = map_series(
        plan.fit_genes,
        counts,
        [(offset, 1), *((values, 2) for values in shared)],
        row_bytes=row_bytes,
        engine=engine,
        memory=memory,
    )
    status = to_host(genes["status"]).ravel()
    _check_outcomes(
        status, to_host(genes["dispersion"]), to_host(genes["count"]) - len(transform), method
    )

    with choose_engine(name, counts, memory=memory) as chosen:
        maxima = plan.maxima(chosen, genes, np.flatnonzero(status == Status.OK), *shared)
        xp, statistic = array_namespace(genes["se"]), genes["estimate"] / genes["se"]
        size = xp.reshape(xp.abs(statistic), (-1,))
        under = xp.searchsorted(chosen.give(maxima), xp.where(xp.isnan(size), 0.0, size))
        pvalue = xp.astype(replicates + 1 - under, size.dtype) / (replicates + 1)
        pvalue = xp.reshape(xp.where(xp.isnan(size), xp.nan, pvalue), statistic.shape)
        values = {k: v for k, v in genes.items() if not k.startswith("_")}
        values |= {"statistic": statistic, "pvalue": pvalue}
        values = {
            k: to_float(v, float_width(counts)) if is_float(v) else v for k, v in values.items()
        }
    labels = model.series.labels.with_axes(contrast=list(names))
    described = {"alpha": plan.alpha, "method": method, "contrasts": names, "engine": name}
    return SimultaneousTest._build(
        labels, **values, **described, maxima=maxima, _genes=_gene_names(y, model.series.axis)
    )


@dataclass(frozen=True)
class _Plan:
    method: str
    replicates: int
    alpha: float
    min_dispersion: float
    seed: int

    @classmethod
    def checked(
        cls, method: str, replicates: int, alpha: float, floor: float, seed: int
    ) -> "_Plan":
        alpha = between("alpha", alpha, 0, 1)
        replicates = whole_number("replicates", replicates, minimum=1, maximum=MAX_REPLICATES)
        if replicates < (needed := math.ceil(1 / alpha - 1e-9) - 1):
            raise ValueError(
                f"alpha={alpha:g} needs at least {needed} replicates; got {replicates}"
            )
        method = one_of("method", method, ("poisson", "negative-binomial", "normal"))
        floor = 0.0 if floor == 0 else between("min_dispersion", floor, 0)
        if floor and method == "poisson":
            raise ValueError(
                "a minimum dispersion needs the negative-binomial method: with Poisson draws it "
                "would give many false findings among overdispersed genes"
            )
        return cls(method, replicates, alpha, floor, whole_number("seed", seed))

    def fit_genes(
        self, engine: Engine, y: Array, offset: Array, basis: Array, contrasts: Array
    ) -> Arrays:
        """Each gene's tests; and, under names with an underscore, what its replicates need."""
        xp = array_namespace(y)
        y, offset = to_float(y, widest_float(y)), to_float(offset, widest_float(y))
        y = xp.where(xp.isfinite(y) & xp.isfinite(offset) & xp.isfinite(basis[:, 0]), y, xp.nan)
        basis = xp.where(xp.isfinite(basis), basis, 0.0)
        unused = y[:, :0, None][:, :, :0]
        problem = Problem(y, basis, basis[:0, :], offset, xp.ones_like(basis[:, 0]), unused)
        fit = _POISSON.solve(engine, problem)
        spare, status = xp.astype(fit["count"], y.dtype) - basis.shape[1], fit["status"]
        dispersion = fit["pearson"] / spare
        scaling = xp.where(dispersion < self.min_dispersion, self.min_dispersion, dispersion)
        status = xp.where(
            has_status(status, Status.OK) & (scaling == 0), int(Status.EXACT_FIT), status
        )
        status = xp.where(spare > 0, status, int(Status.TOO_FEW))
        status = xp.where(xp.any(xp.abs(y - xp.round(y)) > 0, axis=-1), int(Status.INVALID), status)
        tested, known = (
            has_status(status, Status.OK),
            has_status(status, Status.OK, Status.EXACT_FIT),
        )

        variances = contrast_variances(contrasts, fit["cov"])
        found = {
            "estimate": blanked(apply_matrix(contrasts, fit["coef"]), known),
            "se": blanked(xp.sqrt(scaling[:, None] * variances), tested),
            "dispersion": blanked(dispersion, known),
            "count": fit["count"],
            "status": status,
        }
        if self.method == "normal":
            factor = fit["cov"] @ transpose(linalg.whitening(fit["cov"]))
            return found | {"_loadings": contrasts @ factor / xp.sqrt(variances)[..., None]}
        mean = xp.where(xp.isnan(y), xp.nan, xp.exp(problem.predictor(fit["coef"])))
        excess = xp.zeros_like(spare) if self.method == "poisson" else _excess(problem, mean, spare)
        drawn = {"_mean": mean, "_excess": excess, "_coef": fit["coef"]}
        return found | drawn | {"_offset": xp.where(xp.isnan(y), 0.0, offset)}

    def maxima(
        self, engine: Engine, genes: Arrays, tested: np.ndarray, basis: Array, contrasts: Array
    ) -> np.ndarray:
        """The largest |statistic| of each replicate, sorted."""
        if not tested.size:
            return np.full(self.replicates, np.nan)
        size = -(-tested.size // _MAX_FAMILIES)
        families = np.append(tested, np.full(-tested.size % size, -1)).reshape(-1, size)
        axes = genes["status"].ndim
        parts = [v for name, v in genes.items() if name.startswith("_")]
        parts = [array_namespace(v).reshape(v, (-1, *v.shape[axes:])) for v in parts]
        operation: Any = normal_maxima
        shared: list[Array] = []
        options: dict[str, Any] = {"seed": self.seed}
        if self.method != "normal":
            operation, shared = (
                bootstrap_maxima,
                [engine.put(np.nan_to_num(basis)), engine.put(contrasts)],
            )
            options |= {"min_dispersion": self.min_dispersion, "tol": _REFIT_TOLERANCE}

        def work(first: int, count: int, span: slice) -> Arrays:
            block, xp = families[span], array_namespace(parts[0])
            rows = move(np.abs(block.ravel()) * (block.ravel() >= 0), parts[0])
            own = [
                xp.reshape(xp.take(v, rows, axis=0), (*block.shape, *v.shape[1:])) for v in parts
            ]
            inputs = (engine.put(block), *map(engine.put, own), *shared)
            return {
                "largest": engine.run(operation, *inputs, first=first, replicates=count, **options)
            }

        length, terms = basis.shape
        per_replicate = 8 * (60 * length + terms * (8 * terms + 2 * len(contrasts)))
        at_once = max(16, min(_REPLICATES_AT_ONCE, engine.memory // (4 * per_replicate)))
        found = []
        for first in range(0, self.replicates, at_once):
            count = min(at_once, self.replicates - first)
            row_bytes = count * per_replicate + 8 * size * (4 * length + terms * len(contrasts))
            largest = engine.map_blocks(
                partial(work, first, count), len(families), row_bytes, give=False
            )["largest"]
            found.append(to_host(array_namespace(largest).max(largest, axis=0)))
        return np.sort(np.concatenate(found))


def _shared_basis(design: np.ndarray, terms: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The orthogonal basis, with NaN in incomplete rows, and the way back from it."""
    if design.ndim != 2:
        raise ValueError(f"all genes share one design, so X must be (n, p); got {design.shape}")
    rows = np.isfinite(design).all(axis=1)
    if rows.sum() <= len(terms):
        raise ValueError(
            f"{rows.sum()} samples leave nothing to estimate the dispersion of a model with "
            f"{len(terms)} coefficients; it needs replicate samples, or fewer terms"
        )
    with np.errstate(all="ignore"):
        basis, transform = orthogonal_basis(design, rows)
    if redundant := [term for term, column in zip(terms, basis.T, strict=True) if not column.any()]:
        raise ValueError(f"the term {redundant[0]} is constant, or a combination of earlier ones")
    return np.where(rows[:, None], basis, np.nan), transform


def _excess(problem: Problem, mean: Array, spare: Array) -> Array:
    """The k of μ + k μ² that makes Pearson's χ² equal its degrees of freedom, or else 0."""
    xp, squares = array_namespace(mean), (problem.y - mean) ** 2
    k = xp.zeros_like(spare)
    for _ in range(12):  # 1 / χ² is concave and nearly linear in k, so Newton's steps rise to it
        inflation = 1 + k[:, None] * mean
        pearson = problem.total(squares / (mean * inflation))
        step = (pearson / spare - 1) * pearson / problem.total(squares / inflation**2)
        k = k + xp.where(step > 0, step, 0.0)
    return k


def _check_outcomes(
    status: np.ndarray, dispersion: np.ndarray, spare: np.ndarray, method: str
) -> None:
    tested, invalid = status == Status.OK, np.sum(status == Status.INVALID)
    if invalid and not tested.any():
        raise ValueError(
            f"counts must be whole and not negative, but {invalid:,} of {status.size:,} genes "
            "break this and no other can be tested; give raw counts, and sizes as offset="
        )
    if invalid:
        message = f"{invalid:,} genes have negative or fractional counts, and are not tested"
        warnings.warn(message, UserWarning, stacklevel=3)
    if method != "poisson" or not tested.any():
        return
    dispersion, spare = dispersion.ravel()[tested], spare.ravel()[tested]
    beyond = special.chdtrc(spare, spare * dispersion / _MILD_DISPERSION) < 0.001
    if beyond.mean() > 0.02 and special.bdtrc(beyond.sum() - 1, beyond.size, 0.001) < 0.01:
        warnings.warn(
            f"Poisson draws do not fit: {beyond.mean():.0%} of the genes vary far more than they "
            "allow, so the error rate may be too high; use the negative-binomial method",
            UserWarning,
            stacklevel=3,
        )


def _gene_names(y: Any, axis: int) -> Any:
    if hasattr(y, "columns"):
        return y.axes[1 - axis]
    return y.get_index(y.dims[1 - axis]) if is_labelled(y) and y.ndim == 2 else None
