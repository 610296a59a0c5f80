import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from cpu_fallback.irls import weighted_irls
from cpu_fallback.loss import Loss
from gpukit._engines import choose_engine
from gpukit.regression import fit_m, fit_s
from gpukit.regression._leverage import mallows_weights


def test_auto_gains_under_laplace_errors_and_costs_nothing_under_normal_ones(rng):
    x = rng.uniform(size=500)
    for noise, least in ((rng.laplace, 1.15), (rng.normal, 0.97)):
        y = noise(size=(500, 500))
        fixed, auto = (np.mean(fit_m(y, x, c=c).coef[:, 1] ** 2) for c in (None, "auto"))
        assert fixed / auto > least


def test_tau_follows_the_theory(rng):
    fit = fit_m(rng.normal(size=100_000), rng.normal(size=100_000), c="auto")
    c = np.array(fit.grid)
    inside = 2 * stats.norm.cdf(c) - 1
    tau = inside**2 / (inside - 2 * c * stats.norm.pdf(c) + c**2 * (1 - inside))
    np.testing.assert_allclose(fit.tau, tau, atol=0.05)
    assert fit.c >= 2.5


@pytest.mark.parametrize("estimator", [fit_m, fit_s])
def test_the_fit_is_that_of_the_chosen_constant(estimator, rng):
    x, y = rng.normal(size=150), rng.normal(size=(2, 150))
    y[1, :45] += rng.uniform(5, 30, 45) * rng.choice([-1, 1], 45)
    fit = estimator(y, x, c="auto")
    assert fit.c[1] < fit.c[0] / 2
    for k in range(2):
        np.testing.assert_allclose(fit.coef[k], estimator(y[k], x, c=fit.c[k]).coef, atol=1e-6)
    curve, chosen = fit.plot_efficiency(1).axes[0].lines
    np.testing.assert_array_equal(curve.get_ydata(), fit.tau[1])
    assert chosen.get_xdata()[0] == fit.c[1] and fit.plot_efficiency().axes[0].collections
    assert f"c {fit.c[0]:.4g}" in estimator(y[0], x, c="auto").summary()


def test_weights_match_mass():
    """MASS::rlm(stack.loss ~ ., stackloss, weights = rep(c(1, 2, 4), 7), acc = 1e-12)."""
    table = sm.datasets.stackloss.load()
    fit = fit_m(table.endog, table.exog, weights=[1, 2, 4] * 7)
    np.testing.assert_allclose(fit.coef, [-39.326632, 0.830940, 0.670604, -0.089566], atol=1e-4)


@pytest.mark.parametrize("length", [31, 900])
def test_case_weights_count_as_copies(engine, length, rng):
    x, counts = sm.add_constant(rng.normal(size=length)), rng.poisson(2, (9, length))
    y, options = rng.standard_t(2, (9, length)), {"loss": Loss.HUBER, "tol": 1e-10, "max_iter": 300}
    with choose_engine(engine, y) as chosen:
        arrays = map(chosen.put, (y, x, counts.astype(float), np.full(9, 1.345)))
        found = chosen.give(chosen.run(weighted_irls, *arrays, **options).coef)
    for k, copies in enumerate(counts):
        expected = fit_m(np.repeat(y[k], copies), np.repeat(x[:, 1], copies))
        np.testing.assert_allclose(found[k], expected.coef, atol=1e-7)


def test_mallows_weights_find_masked_leverage_and_spare_dummies(rng):
    x = rng.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], 400)
    x[:60] = [2, -2] + 0.1 * x[:60]  # ordinary in each column, and enough to hide each other
    weights = mallows_weights(
        np.zeros(400), np.column_stack([np.ones(400), x, np.arange(400) > 396])
    )
    assert weights[:60].max() < 0.1 and np.mean(weights[60:] == 1) > 0.93
    np.testing.assert_allclose(weights, mallows_weights(np.zeros(400), 5 - 1e4 * x))


def test_mallows_bounds_the_pull_of_leverage_and_its_intervals_cover(rng):
    x = rng.normal(size=100)
    y = 2 * x + rng.normal(size=(2000, 100))
    low, high = fit_m(y, x, mallows=True).conf_int()[:, 1].T
    assert 0.935 < np.mean((low < 2) & (high > 2)) < 0.965
    x[:3] += 100
    assert fit_m(y[0], x).coef[1] < 0.2
    assert fit_m(y[0], x, mallows=True).coef[1] == pytest.approx(2, abs=0.3)
