"""The accelerated failure time model, by Gehan's rank estimator."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import device_of, float_width, move, to_float, to_host
from gpukit._fit import Fit
from gpukit._model import Design, Model, check_aligned, linear_model
from gpukit._truth import spelled_truth
from gpukit.regression._pair_loss import PairLoss
from gpukit.regression._rank import RankEstimator, clusters_of


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AftFit(Fit):
    """A `Fit` of slopes of log time. `predict` gives log time up to a constant.

    `scale` is the spread of the uncensored residuals, which censoring makes too small.
    """

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: the times and the baseline survival of the series at `index`.

        Without an index, a batch is drawn as a map or histogram of each coefficient.
        """
        if index is None and self.status.ndim:
            return super().plot()
        from gpukit._plots.smoothed import survival_figure

        return survival_figure(self, self._columns[0], () if index is None else index)


def fit_aft(
    time: Any,
    X: Any = None,
    *,
    event: Any,
    smooth: bool = True,
    groups: Any = None,
    data: Any = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    tol: float = 1e-6,
    max_iter: int = 300,
    engine: str | None = None,
    memory: int | str | None = None,
) -> AftFit:
    """Fit log time = X β + error to each series of right-censored times, by Gehan's estimator.

    Minimises Σᵢⱼ eventᵢ max(rⱼ − rᵢ, 0), which assumes no distribution for the errors and has no
    intercept. exp(β) is the factor by which a unit of a covariate stretches time. On tensors,
    series that have standard errors pass gradients.

    Parameters
    ----------
    time : array (..., n), or a formula such as "days ~ age + C(arm)" with `data`
        Times above zero, not their logarithms.
    event : array (n,) or like `time`, or a column's name
        1 or True where the event was seen, 0 or False where the time is censored. Other values,
        or a time that is not positive, are an error; in a batch, that series is INVALID.
    smooth, groups, tol, max_iter
        As in `fit_rank`.
    X, data, axis, dim, engine, memory
        As in `fit_m`.

    Examples
    --------
    A treatment doubles lifetimes, and the study ends at time 3:

    >>> import numpy as np
    >>> treated = np.arange(400) % 2
    >>> life = 2.0**treated * np.random.default_rng(0).weibull(4, 400) * 1.5
    >>> fit = fit_aft(np.minimum(life, 3), treated, event=life <= 3)
    >>> round(float(np.exp(fit.coef[0])), 1)
    2.0
    """
    formula = isinstance(time, str)
    # A formula keeps its intercept until categories are coded, so that one of each is the baseline.
    model = linear_model(time, X, data=data, intercept=formula, axis=axis, dim=dim)
    check_aligned(time, event, "time and event")
    if model.has_intercept and formula:
        model = _without_intercept(model)
    estimator = GehanEstimator.checked(smooth, tol, max_iter, clusters=clusters_of(model, groups))
    model, event = _in_log_time(model, _events(model, event))
    return AftFit._build(model.labels, **estimator.fit(model, event, engine=engine, memory=memory))


def _events(model: Model, event: Any) -> Array:
    """A table's column may spell its events out, as R and spreadsheets do."""
    if isinstance(event, str) and model.table is not None and event in model.table:
        spelled = spelled_truth(model.table[event])
        event = event if spelled is None else spelled
    return model.column(event, "event")


def _without_intercept(model: Model) -> Model:
    def encode(data: Any) -> Design:
        return Design(model.encode(data).matrix[:, 1:])

    observed = Design(model.observed.matrix[:, 1:])
    return replace(model, observed=observed, terms=model.terms[1:], encode=encode)


def _in_log_time(model: Model, event: Array) -> tuple[Model, Array]:
    """A time that has no logarithm gets an event of −1, which marks its series as invalid."""
    time = model.series.values
    with device_of(time):
        xp, time = array_namespace(time), to_float(time, float_width(time))
        if not (is_dask_array(time) and is_dask_array(event)):
            event = move(event, time)
        event = to_float(event, float_width(time))
        impossible = xp.isfinite(time) & (time <= 0)
        if time.ndim == event.ndim == 1 and model.observed.matrix.ndim == 2:
            if xp.any(impossible):
                found = to_host(time)[to_host(impossible)]
                raise ValueError(
                    f"times must be above zero, since the model is for their logarithm; "
                    f"{found.size} are not, such as {found[0]:g}"
                )
            if xp.any(odd := xp.isfinite(event) & (event != 0) & (event != 1)):
                found = to_host(event)[to_host(odd)]
                raise ValueError(f"event must be 1 (seen) or 0 (censored); got {found[0]:g}")
        positive = xp.isfinite(time) & (time > 0)
        logs = xp.where(xp.isfinite(time), xp.log(xp.where(positive, time, 1.0)), xp.nan)
        event = xp.where(impossible, -1.0, event)
    labels = replace(model.series.labels, units={})
    return replace(model, series=replace(model.series, values=logs, labels=labels)), event


@dataclass(frozen=True, kw_only=True)
class GehanEstimator(RankEstimator):
    slopes_only: bool = True
    additive_errors: ClassVar[bool] = False

    @property
    def method(self) -> str:
        return f"Gehan accelerated failure time, {self.manner}{self.clustering}"

    def simulate(self, mean: Array, scale: Array, uniform: Array, *columns: Array) -> Array:
        raise ValueError("fit_aft assumes no distribution to draw times from; resample its rows")

    def _intercept_errors(
        self, loss: PairLoss, x: Array, residual: Array, root: Array
    ) -> tuple[Array, Array]:
        """Censoring hides the intercept, which is dropped from the result."""
        xp = array_namespace(root)
        return root[:, 0, 0] ** 2, xp.zeros_like(root[:, 0, :])
