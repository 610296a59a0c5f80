import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from gpukit import Status
from gpukit.smallarea import fit_nested_error

METHODS = ["reml", "ml", "constants"]


def dense_fit(y, X, area, ratio, restricted):
    """The log likelihood, coefficients and their covariance, from the n x n covariance."""
    X = np.column_stack([np.ones(len(y)), X])
    V = np.eye(len(y)) + ratio * (area[:, None] == area)
    information = X.T @ np.linalg.solve(V, X)
    coef = np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    residual, df = y - X @ coef, len(y) - restricted * X.shape[1]
    error = residual @ np.linalg.solve(V, residual) / df
    logs = np.linalg.slogdet(V)[1] + restricted * np.linalg.slogdet(information)[1]
    likelihood = -(df * (np.log(2 * np.pi * error) + 1) + logs) / 2
    return likelihood, coef, error * np.linalg.inv(information)


# lmer(CROP ~ CornPix + SoyBeansPix + (1 | County), segments[-33, ], REML = ...)
@pytest.mark.parametrize(
    ("crop", "method", "coef", "variances"),
    [
        ("CornHec", "reml", [51.07040, 0.328722, -0.134568], [140.024, 147.269]),
        ("CornHec", "ml", [50.96753, 0.328580, -0.133710], [121.062, 137.314]),
        ("SoyBeansHec", "reml", [-15.59027, 0.027176, 0.494393], [247.528, 190.454]),
        ("SoyBeansHec", "ml", [-15.36786, 0.026555, 0.494381], [217.617, 176.976]),
    ],
)
def test_iowa_matches_lme4(iowa, crop, method, coef, variances):
    formula = f"{crop} ~ CornPix + SoyBeansPix"
    fit = fit_nested_error(formula, data=iowa.drop(32), groups="County", method=method)
    assert_allclose(fit.coef, coef, rtol=2e-7, atol=1e-6)
    assert_allclose([fit.area_variance, fit.error_variance], variances, atol=6e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_matches_the_dense_likelihood(survey, method, engine):
    def dense(ratio):
        return dense_fit(survey.y, survey.X, survey.area, ratio, method == "reml")

    ratio = optimize.minimize_scalar(lambda r: -dense(r)[0], (0.1, 1), tol=1e-10).x
    fit = fit_nested_error(survey.y, survey.X, groups=survey.area, method=method, engine=engine)
    assert_allclose(fit.area_variance / fit.error_variance, ratio, rtol=1e-5)
    for ours, theirs in zip((fit.log_likelihood, fit.coef, fit.cov), dense(ratio), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)
    V = np.eye(50) + ratio * (survey.area[:, None] == survey.area)
    effects = ratio * np.bincount(survey.area, np.linalg.solve(V, survey.y - fit.predict()))
    assert_allclose(fit.area_effect, effects, rtol=1e-4)


def test_finds_the_higher_of_two_peaks(rng):
    area, x = np.repeat(np.arange(4), [1, 1, 8, 8]), rng.normal(size=18)
    y = rng.normal(size=(3000, 18)) + rng.normal(size=(3000, 4))[:, area]
    X, best = np.column_stack([np.ones(18), x]), []
    for ratio in np.expm1(np.linspace(0, 7, 200)):
        root = np.linalg.cholesky(np.eye(18) + ratio * (area[:, None] == area))
        rss = np.linalg.lstsq(np.linalg.solve(root, X), np.linalg.solve(root, y.T))[1]
        best.append(-9 * (np.log(2 * np.pi * rss / 18) + 1) - np.log(np.diag(root)).sum())
    peaks = (best[0] > best[1]) & (np.diff(best, axis=0) > 0).any(axis=0)
    assert peaks.sum() > 50
    fit = fit_nested_error(y, x, groups=area, method="ml")
    shortfall = np.max(best, axis=0) - fit.log_likelihood
    assert shortfall.max() < 1e-6


def test_balanced_fits_are_the_analysis_of_variance(rng):
    y = rng.normal(size=(8, 5)) + 2 * rng.normal(size=(8, 1))
    within, between = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var(ddof=1)
    for method in ("reml", "constants"):
        fit = fit_nested_error(
            y.ravel(), np.empty((40, 0)), groups=np.arange(40) // 5, method=method
        )
        assert_allclose(
            [fit.error_variance, fit.area_variance], [within, between - within / 5], 1e-6
        )
        assert_allclose(
            fit.conf_int()[0], stats.ttest_1samp(y.mean(1), 0).confidence_interval(), 1e-6
        )


def test_constants_are_unbiased_and_intervals_cover(survey, rng):
    X = np.column_stack([survey.X, rng.normal(size=10)[survey.area]])
    y = 2 * rng.normal(size=(4000, 10))[:, survey.area] + rng.normal(size=(4000, 50))
    fit = fit_nested_error(y, X, groups=survey.area, method="constants")
    assert_allclose([fit.area_variance.mean(), fit.error_variance.mean()], [4, 1], rtol=0.03)
    fit = fit_nested_error(y, X, groups=survey.area)
    assert_allclose(np.mean(fit._pvalues() < 0.05, axis=0), 0.05, atol=0.012)
    assert_allclose(np.mean(fit.conf_int().prod(axis=-1) < 0, axis=0), 0.95, atol=0.012)


@settings(max_examples=10)
@given(st.sampled_from(METHODS), st.integers(-9, 9), st.integers(-9, 9), st.integers(0, 99))
def test_results_follow_the_units(method, y_power, x_power, seed):
    rng, area = np.random.default_rng(seed), np.arange(30) % 7
    x, y = rng.normal(size=30), rng.normal(size=30) + rng.normal(size=7)[area]
    a, b = 10.0**y_power, 10.0**x_power
    plain = fit_nested_error(y, x, groups=area, method=method)
    moved = fit_nested_error(a * (y + 1e4), b * (x - 1e5), groups=area, method=method)
    assert_allclose(
        [moved.coef[1], moved.se[1]], np.array([plain.coef[1], plain.se[1]]) * a / b, 1e-6
    )
    assert_allclose(moved.area_variance, plain.area_variance * a**2, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_each_series_has_its_own_outcome(survey, rng, method):
    area, X = survey.area, survey.X
    noise = rng.normal(size=50)
    no_effects = noise - (np.bincount(area, noise) / np.bincount(area))[area]
    first_rows = np.diff(area, prepend=-1) > 0
    cases = [
        (survey.y, Status.OK),
        (np.where(rng.random(50) < 0.3, np.inf, survey.y), Status.OK),
        (no_effects, Status.BOUNDARY),
        (1 + 3 * X[:, 0], Status.EXACT_FIT),
        (3 * X[:, 0] + noise[area], Status.EXACT_FIT),
        (np.where(first_rows, survey.y, np.nan), Status.TOO_FEW),
        (np.where(area == 9, survey.y, np.nan), Status.TOO_FEW),
        (np.full(50, np.nan), Status.TOO_FEW),
        (1e200 * survey.y, Status.SINGULAR),
        (1e-200 * survey.y, Status.SINGULAR),
    ]
    y = np.array([values for values, _ in cases])
    fit = fit_nested_error(y, X, groups=area, method=method)
    assert fit.status.tolist() == [status for _, status in cases]
    assert np.isfinite(fit.se[:3]).all() and np.isnan(fit.se[3:]).all()
    assert np.isnan(fit.coef[5:]).all() and np.isnan(fit.area_variance[5:]).all()
    assert fit.area_variance[2] == fit.area_variance[3] == fit.error_variance[4] == 0
    assert_allclose(fit.coef[3:5, 1], 3, rtol=1e-5)
    assert_allclose(fit.coef[2], np.linalg.lstsq(np.c_[np.ones(50), X], y[2])[0], atol=1e-12)
    for k in range(3):
        kept = np.isfinite(y[k])
        alone = fit_nested_error(y[k, kept], X[kept], groups=area[kept], method=method)
        assert_allclose(fit.cov[k], alone.cov, rtol=1e-7)


def test_collinear_terms_and_large_area_effects(survey, rng):
    twice = np.column_stack([survey.X, survey.X @ [1, 2]])
    fit = fit_nested_error(survey.y, twice, groups=survey.area)
    assert fit.status == Status.SINGULAR and np.isnan(fit.coef).all()
    effects = 1e4 * rng.normal(size=10)
    fit = fit_nested_error(survey.y + effects[survey.area], survey.X, groups=survey.area)
    assert fit.status == Status.OK
    assert_allclose(fit.area_variance, effects.var(ddof=1), rtol=1e-2)


def test_labels_may_be_shuffled_words_or_missing(survey, rng):
    order, y = rng.permutation(50), np.where(survey.area == 4, np.nan, survey.y)
    words = np.array([None if k == 5 else f"area {k}" for k in survey.area])
    fit = fit_nested_error(y[order], survey.X[order], groups=words[order])
    kept = ~np.isin(survey.area, [4, 5])
    clean = fit_nested_error(y[kept], survey.X[kept], groups=survey.area[kept])
    assert_allclose(fit.cov, clean.cov, rtol=1e-7)
    assert fit.count == kept.sum() and fit.area_count[fit.areas == "area 4"] == 0
    assert "8 areas: area variance" in fit.summary()
    with pytest.raises(ValueError, match="all are missing"):
        fit_nested_error(y, survey.X, groups=[None] * 50)


def test_labelled_and_lazy(survey, rng):
    y = xr.DataArray(survey.y[:, None] + rng.normal(size=(50, 3)), dims=("unit", "crop"))
    eager = fit_nested_error(y.values.T, survey.X, groups=survey.area)
    lazy = y.chunk(crop=2).gpukit.fit_nested_error(survey.X, groups=survey.area, dim="unit")
    assert lazy.area_effect.dims == ("crop", "area") and lazy.area_effect.chunks
    assert_allclose(lazy.conf_int(), eager.conf_int(), rtol=1e-8)
    assert_array_equal(lazy.to_xarray().area, np.arange(10))
