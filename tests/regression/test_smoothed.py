"""fit_rank, fit_quantile and fit_aft."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.datasets import stackloss

from gpukit import Status
from gpukit._engines import choose_engine
from gpukit.regression import fit_aft, fit_quantile, fit_rank
from tests.regression.programmes import pair_excess, quantile_excess

close = np.testing.assert_allclose


def aft(y, x, **options):
    """A censored fit of log times `y`, where every fourth is censored."""
    return fit_aft(np.exp(y), x, event=np.arange(y.shape[-1]) % 4 > 0, **options)


each_fit = pytest.mark.parametrize("fit", [fit_quantile, fit_rank, aft])


def sample(rng, length=40, covariates=2, series=()):
    x = rng.normal(size=(length, covariates))
    return x.sum(axis=1) + rng.standard_t(3, size=(*series, length)), x


def test_stackloss(engine):
    data = stackloss.load_pandas()
    y, x = data.endog.to_numpy(), data.exog.to_numpy()
    median = fit_quantile(y, x, smooth=False, engine=engine)  # rq(stack.loss ~ ., data = stackloss)
    close(median.coef, [-39.689855, 0.831884, 0.573913, -0.060870], atol=1e-6)
    # Rfit's rfit() stops near the minimum, which is flat in the second slope.
    rank = fit_rank(y, x, smooth=False, covariance="iid", engine=engine)
    close(rank.coef[1:], [0.7917, 0.9060, -0.1111], atol=5e-3)
    close(rank.se[1:], [0.130, 0.354, 0.150], rtol=0.1)
    residual = y - rank.predict()
    assert 695.69 < np.abs(residual[:, None] - residual).sum() / 2 <= 695.69451
    assert abs(np.median(residual)) < 1e-9 and median.status == rank.status == Status.OK


@pytest.mark.parametrize("kind", ["continuous", "whole numbers", "binary", "zeros", "far out"])
def test_exact_fits_reach_the_linear_programme(kind, rng):
    y, x = sample(rng, 26, 3, (2,))
    if kind == "whole numbers":
        y, x = y.round(), x.round()
    elif kind == "binary":
        y, x = np.sign(y), 1.0 * (x > 0)
    elif kind == "zeros":
        y[:, :16] = 0
    elif kind == "far out":
        y[:, 1], x = 500, rng.standard_cauchy(x.shape)
    levels, event = [0.1, 0.5, 0.99], np.arange(26) % 4 > 0
    fits = [fit(y, x, smooth=False).coef for fit in (fit_rank, aft)]
    quantiles = fit_quantile(y, x, q=levels, smooth=False).coef
    for own, rank, censored, lines in zip(y, *fits, quantiles, strict=True):
        excess = [pair_excess(own, x, rank[1:]), pair_excess(own, x, censored, event)]
        excess += [quantile_excess(own, x, line, q) for line, q in zip(lines, levels, strict=True)]
        assert np.max(np.abs(excess)) < 1e-10


def test_pair_weights_reach_the_linear_programme(rng):
    (y, x), groups = sample(rng, 24), rng.integers(0, 5, 24)
    weights = np.where(groups[:, None] == groups, 0.1, 1.0)
    slopes = fit_rank(y, x, groups=groups, correlation=0.9, smooth=False).coef[1:]
    assert abs(pair_excess(y, x, slopes, weights=weights)) < 1e-10 < pair_excess(y, x, slopes)


def test_smoothed_quantile_solves_its_equations(engine, rng):
    y, x = sample(rng, 200)
    fit, x = fit_quantile(y, x, q=0.8, tol=1e-9, engine=engine), np.column_stack([np.ones(200), x])
    width = np.sqrt(np.sum(x @ fit.cov * x, axis=1))
    z = (y - x @ fit.coef) / width
    close(x.T @ (stats.norm.cdf(z) - 0.2), 0, atol=1e-7)
    inverse = np.linalg.inv(x.T * (stats.norm.pdf(z) / width) @ x)
    close(fit.cov, 0.16 * inverse @ x.T @ x @ inverse, rtol=1e-6)


@pytest.mark.parametrize("censored", [False, True])
def test_smoothed_ranks_solve_their_equations(engine, censored, rng):
    y, x = sample(rng, 70)
    options = {"tol": 1e-9, "engine": engine}
    fit = aft(y, x, **options) if censored else fit_rank(y, x, covariance="iid", **options)
    slopes, cov, event = fit.coef[-2:], fit.cov[-2:, -2:], (np.arange(70) % 4 > 0) | (not censored)
    d, residual, x = x - x[:, None], y - x @ slopes, x - x.mean(axis=0)
    width = np.sqrt(np.sum(d @ cov * d, axis=-1) + np.eye(70))
    z = (residual - residual[:, None]) / width
    terms = (event[:, None] * stats.norm.cdf(z))[..., None] * d
    close(terms.sum(axis=(0, 1)), 0, atol=1e-5)
    hessian = np.einsum("ij,ijk,ijl->kl", event[:, None] * stats.norm.pdf(z) / width, d, d)
    inverse = np.linalg.inv(x.T @ x)
    expected = 70 * 71 / 3 * inverse / (np.trace(hessian @ inverse) / 2) ** 2
    if censored:
        shares, leverage = terms.sum(0) + terms.sum(1), np.sum(x @ inverse * x, 1)
        variance = shares.T @ shares * 70 / 69
        variance += np.trace(variance @ cov) / np.trace(x.T @ x @ cov) * (x.T * leverage) @ x
        expected = np.linalg.inv(hessian) @ variance @ np.linalg.inv(hessian)
    close(cov, expected, rtol=1e-6)


def coverage(fit, truth):
    low, high = np.moveaxis(fit.conf_int(), -1, 0)
    return np.mean((low < truth) & (truth < high), axis=0)


def test_coverage_under_unequal_heavy_errors(rng):
    x = rng.uniform(0, 2, 130)
    y = x + (0.5 + x) * rng.standard_t(3, (2000, 130))
    shift = stats.t.ppf([[0.5], [0.9]], 3)
    close(coverage(fit_quantile(y, x, q=[0.5, 0.9]), shift * [0.5, 1] + [0, 1]), 0.945, atol=0.025)
    close(coverage(fit_rank(y[:800], x), [0, 1]), 0.95, atol=0.03)


def test_coverage_with_clusters_and_censoring(rng):
    groups = np.arange(130) % 40
    x = rng.normal(size=40)[groups]
    y = x + rng.normal(size=(600, 40))[:, groups] + rng.normal(size=(600, 130))
    close(coverage(fit_rank(y, x, groups=groups), [0, 1]), 0.95, atol=0.03)
    assert coverage(fit_rank(y[:200], x), [0, 1]).max() < 0.9
    limit = rng.gamma(2, size=y.shape)
    fit = fit_aft(np.minimum(np.exp(y), limit), x, event=np.exp(y) <= limit, groups=groups)
    close(coverage(fit, 1), 0.95, atol=0.03)


def test_automatic_correlation_is_that_of_the_ranks(rng):
    groups, (y, x) = np.arange(60) // 2, sample(rng, 60)
    y += 2 * rng.normal(size=30)[groups]
    ranks = stats.rankdata(y - fit_rank(y, x, groups=groups).predict()) - 30.5
    correlation = np.mean(ranks[::2] * ranks[1::2]) / np.mean(ranks**2)
    auto, given = (fit_rank(y, x, groups=groups, correlation=c) for c in ("auto", correlation))
    assert correlation > 0.3
    close(auto.coef, given.coef, rtol=1e-9)


@pytest.mark.parametrize("fit", [fit_rank, fit_aft])
def test_groups_in_any_order_with_gaps(fit, rng):
    (y, x), groups = sample(rng, 60), np.arange(60) // 5
    y, order = np.exp(y / 4), rng.permutation(60)
    options = {"event": np.ones(60)} if fit is fit_aft else {"correlation": 0.5}
    names = np.array([f"plot {k}" if k else None for k in groups], dtype=object)
    found = fit(np.where(groups == 1, np.nan, y)[order], x[order], groups=names[order], **options)
    options = {"event": np.ones(50)} if fit is fit_aft else options
    clean = fit(y[10:], x[10:], groups=groups[10:], **options)
    close(found.cov, clean.cov, rtol=1e-4)
    assert found.count == 50 and found.df == clean.df and "5 rows have none" in found.summary()


@each_fit
@pytest.mark.parametrize("smooth", [True, False])
def test_one_bad_series_leaves_the_others_alone(fit, smooth, engine, rng):
    y, x = sample(rng, 30, 1, (7,))
    x = np.tile(x, (7, 1, 1))
    y[0, ::7], y[1], y[2, 2:], x[3], y[4] = np.nan, np.nan, np.inf, 5.0, 3 * x[4, :, 0] + 1
    y[5] = np.where(np.arange(30) == 29, 500, y[4])
    found = fit(y, x, smooth=smooth, engine=engine)
    names = ["OK", "TOO_FEW", "TOO_FEW", "SINGULAR", "EXACT_FIT", "EXACT_FIT", "OK"]
    assert [Status(code).name for code in found.status] == names
    assert np.isnan(found.coef[1:4]).all() and np.isnan(found.se[1:6]).all()
    close(found.coef[4:6, -1], 3, rtol=1e-12)
    for k in (0, 6):
        alone = fit(y[k], x[k], smooth=smooth)
        close([found.coef[k], found.se[k]], [alone.coef, alone.se], rtol=1e-5)


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([1e-6, -3.0, 1e6]), st.booleans())
def test_equivariance(seed, factor, ranks):
    y, x = sample(np.random.default_rng(seed))
    fit = fit_rank if ranks else fit_quantile
    before, after = fit(y, x), fit(factor * (y + x @ [2, 0] + 7), x * [1, 1e3])
    close(after.coef * [1, 1, 1e3], factor * (before.coef + [7, 2, 0]), atol=1e-6 * abs(factor))  # noqa: RUF005
    close(after.se * [1, 1, 1e3], abs(factor) * before.se, rtol=1e-6)


def test_scale_does_not_change_the_iterations(rng):
    y, x = sample(rng, 1000, 10)
    fit = fit_quantile(y * np.array([[1e-6], [1], [1e6]]), x, q=0.9)
    assert len(set(fit.iterations)) == 1 and not fit.status.any()
    close(fit.coef[0] * 1e12, fit.coef[2], rtol=1e-9)


@each_fit
def test_float32_with_years_and_a_fill_value(fit, rng):
    y, x = sample(rng, 60, 1, (3,))
    y[0, 5] = 60 if fit is aft else -3e38
    narrow, wide = fit(y.astype("f4"), (x + 2000).astype("f4")), fit(y, x + 2000)
    assert narrow.se.dtype == np.float32 and not narrow.status.any()
    close([narrow.coef[:, -1], narrow.se[:, -1]], [wide.coef[:, -1], wide.se[:, -1]], rtol=5e-3)


@pytest.mark.parametrize("fit", [fit_quantile, fit_rank])
def test_a_lone_category_gets_a_wide_error(fit, rng):
    y, x = sample(rng, 80, 1)
    found = fit(y, np.column_stack([x, np.arange(80) == 0]))
    assert found.status == Status.OK and found.se[2] > 0.7
    close(found.se[1], fit(y[1:], x[1:]).se[1], rtol=0.1)


def test_quantiles_that_the_data_cannot_show(rng):
    y, x = sample(rng, 200, 1)
    edge = fit_quantile(y, x, q=0.999)
    assert edge.status == Status.BOUNDARY and np.isnan(edge.se).all()
    close((y - edge.predict()).max(), 0, atol=1e-9)
    rain = fit_quantile(np.where(np.arange(200) % 3, 0, np.abs(y)), x, q=[0.5, 0.9])
    assert rain.status.tolist() == [Status.EXACT_FIT, Status.OK]
    close(rain.coef[0], 0, atol=1e-12)


def test_awkward_survival_data(rng):
    x, time, event = rng.normal(size=40), np.tile(rng.gamma(2, size=40), (7, 1)), np.ones((7, 40))
    event[0], event[1, 1:], time[2], time[3] = 0, 0, 5, np.ceil(3 * time[3])
    time[4, 0], time[5, 0], event[6, 0] = 0, -1, 2
    names = ["TOO_FEW", "TOO_FEW", "EXACT_FIT", "OK", "INVALID", "INVALID", "INVALID"]
    fit = fit_aft(time, x, event=event)
    assert [Status(code).name for code in fit.status] == names
    assert np.isnan(fit.coef[[0, 1, 4, 5, 6]]).all() and abs(fit.coef[2, 0]) < 1e-12
    assert fit_aft(time[0], np.ones(40), event=event[2]).status == Status.SINGULAR
    assert fit_aft(time[0], x > 0, event=x < 0).status == Status.SINGULAR  # an arm with no event
    with pytest.raises(ValueError, match=r"above zero.*1 are not, such as -1"):
        fit_aft(time[5], x, event=event[5])
    with pytest.raises(ValueError, match=r"event must be 1 \(seen\) or 0 \(censored\); got 2"):
        fit_aft(time[6], x, event=event[6])


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        *((fit_quantile, {"q": q}, r"q must be in \(0, 1\)") for q in (0, 1, np.nan, [0.5, 90])),
        *((fit_quantile, {"q": q}, "q must be a number") for q in ("high", [], [[0.5]], None)),
        (fit_quantile, {"smooth": "no"}, "smooth must be True or False"),
        (fit_rank, {"correlation": 0.5}, "give groups="),
        (fit_rank, {"correlation": 2, "groups": range(40)}, "correlation must be"),
        (fit_rank, {"covariance": "iid", "groups": range(40)}, "takes no groups"),
        (fit_rank, {"groups": range(39)}, "a label for each of the 40"),
        (fit_aft, {"event": [1, 0]}, "a value for each of the 40"),
    ],
)
def test_wrong_arguments(fit, options, message, rng):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(*sample(rng), **options)


def test_limits_end_in_a_status(rng):
    y, x = sample(rng)
    assert fit_rank(y, x, groups=np.arange(40) % 3).status == Status.TOO_FEW
    stopped = fit_quantile(y, x, max_iter=2)
    assert stopped.status == Status.NOT_CONVERGED and np.isnan(stopped.se).all()


def test_formulas_and_intercepts(rng):
    y, x = sample(rng, 60, 1)
    table = pd.DataFrame({"y": y, "x": x[:, 0], "arm": ["a", "b"] * 30, "dead": y < 1.5})
    design = np.column_stack([x, table.arm == "b"])
    fit = fit_aft("exp(y) ~ x + arm", data=table, event="dead")
    assert fit.terms == ("x", "arm[T.b]")
    close(fit.predict(table[:3]), fit_aft(np.exp(y), design, event=y < 1.5).predict()[:3])
    rank = fit_rank("y ~ x + arm", data=table)
    close(fit_rank(y, design, intercept=False).cov, rank.cov[1:, 1:])
    close(fit_rank(y, np.column_stack([np.ones(60), design]), intercept=False).coef, rank.coef)
    close(fit_aft(np.exp(y), design, event=np.ones(60)).coef, rank.coef[1:], rtol=1e-5)
    with pytest.raises(ValueError, match="a term besides a constant"):
        fit_rank("y ~ 1", data=table)


def test_labelled_and_lazy(rng):
    y, x = sample(rng, 30, 1, (4,))
    cube = xr.DataArray(y.T, dims=("time", "site"), coords={"site": list("abcd")}).chunk(site=2)
    fit = cube.gpukit.fit_quantile(x, q=[0.25, 0.5], dim="time")
    assert fit.coef.chunks and fit.coef.dims == ("site", "quantile", "term")
    close(fit.coef.sel(quantile=0.25), fit_quantile(y, x, q=0.25).coef, rtol=1e-6)
    assert fit.predict().shape == (4, 2, 30) and "q = 0.25" in fit.summary()
    censored = fit_aft(np.exp(cube), x, event=cube < 1.5, dim="time")
    assert censored.se.chunks
    close(censored.se, fit_aft(np.exp(y), x, event=y < 1.5).se, rtol=1e-6)
    own = fit_quantile(y, np.tile(x, (4, 1, 1)), q=[0.25, 0.5])
    close(own.predict(), fit.predict(), atol=1e-5)
    assert own.to_xarray().coef.sel(quantile=0.5).shape == (4, 2)


@each_fit
def test_array_api_device(fit, rng):
    xp = pytest.importorskip("array_api_strict")
    (y, x), device = sample(rng, 20, 2, (2,)), xp.Device("device1")
    options = {} if fit is fit_quantile else {"groups": np.arange(20) % 8}
    options |= {"correlation": "auto"} if fit is fit_rank else {}
    options["smooth"] = fit is not fit_quantile
    expected = fit(y, x, **options)
    if fit is aft:
        fit, y, options = fit_aft, np.exp(y), options | {"event": np.arange(20) % 4 > 0}
    found = fit(xp.asarray(y, device=device), xp.asarray(x, device=device), **options)
    assert found.se.device == device
    close([found.coef._array, found.se._array], [expected.coef, expected.se], rtol=1e-5)


@each_fit
def test_a_refit_repeats_the_estimate(fit, rng):
    found = fit(*sample(rng, series=(2,)))
    model = found._model
    with choose_engine(None, model.series.values) as engine:
        data = model.series.values, model.observed.matrix, *found._columns
        close(found._estimator.refit(engine, *data), found.coef)


@pytest.mark.parametrize("engine", ["native", "numpy"], indirect=True)
def test_long_fits_hold_no_array_of_pairs(engine, rng):
    y, x = sample(rng, 20_000 if engine == "native" else 2500, 1)
    x[0] = 100  # its bandwidth spans many residuals, and must not widen the others'
    tracemalloc.start()
    fit = aft(y / 2, x, engine=engine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.status == Status.OK and peak < 2 * y.size**2 and abs(fit.coef[0] - 0.5) < 0.15


def test_figures(rng):
    y, x = sample(rng, 60, 2, (3,))
    fit = fit_quantile(y, x, q=[0.75, 0.25, 0.5])
    close(fit.plot(1).axes[2].lines[0].get_ydata(), fit.coef[1, [1, 2, 0], 2])
    close(fit.plot().axes[0].lines[0].get_ydata(), np.median(fit.coef[:, [1, 2, 0], 0], axis=0))
    with pytest.raises(ValueError, match="index must pick one series"):
        fit.plot(3)
    curve = fit_aft(np.exp(y[0]), x, event=np.ones(60)).plot().axes[1].lines[0].get_ydata()
    close(curve, np.arange(59, -1, -1) / 60, atol=1e-12)
    assert not fit_aft(np.exp(y[0]), x, event=np.zeros(60)).plot().axes[1].lines


def test_command(succeeds, rng):
    y, x = sample(rng, 60, 1)
    table = pd.DataFrame({"y": np.exp(y), "x": x[:, 0], "dead": y < 1.5, "g": ["a", "b"] * 30})
    table.to_csv("t.csv", index=False)

    def run(*words):
        return json.loads(succeeds("fit", words[0], "t.csv", "y ~ x", "--json", *words[1:]))

    close(run("aft", "--set", "event=dead")["coef"], fit_aft(table.y, x, event=y < 1.5).coef)
    close(run("quantile", "--set", "q=0.8")["se"], fit_quantile(table.y, x, q=0.8).se)
    close(run("rank", "--by", "g")["fits"][0]["coef"], fit_rank(table.y[::2], x[::2]).coef, 1e-5)
