"""S, MM and LTS."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm

from gpukit import Status
from gpukit.regression import fit_lts, fit_mm, fit_s
from gpukit.regression._s import expected_rho

STACKLOSS = sm.datasets.stackloss.load()
Y, X = STACKLOSS.endog, STACKLOSS.exog


def test_stackloss_matches_robustbase(engine):
    """lmrob(stack.loss ~ ., stackloss), its init.S and summary; ltsReg(nsamp = "exact")."""
    s, mm = fit_s(Y, X, breakdown=0.5, engine=engine), fit_mm(Y, X, engine=engine)
    np.testing.assert_allclose(s.coef, [-36.925416, 0.849575, 0.430474, -0.073539], atol=2e-5)
    np.testing.assert_allclose([s.scale, mm.scale], 1.912355, atol=2e-5)
    np.testing.assert_allclose(mm.coef, [-41.524616, 0.938845, 0.579553, -0.112922], atol=2e-5)
    np.testing.assert_allclose(mm.r_squared, 0.959279, atol=1e-5)
    raw = fit_lts(Y, X, h=13, reweight=False, engine=engine)
    np.testing.assert_allclose(raw.coef, [-37.323326, 0.740921, 0.391527, 0.011135], atol=1e-6)


def test_weights_and_reweighting_match_robustbase():
    """lmrob(..., weights = rep(c(1, 2, 4), 7)) and ltsReg(..., nsamp = "exact")."""
    np.testing.assert_allclose(
        fit_mm(Y, X, weights=[1, 2, 4] * 7).coef,
        [-39.443394, 0.895326, 0.480684, -0.085476],
        rtol=2e-5,
    )
    np.testing.assert_allclose(
        fit_lts(Y, X).coef, [-37.652459, 0.797686, 0.577340, -0.067060], atol=1e-6
    )


def test_expected_rho():
    constants = np.array([1.548, 2.15, 2.937, 4.685])
    published = [0.199656, 0.283866, 0.359418, 0.436850]
    np.testing.assert_allclose(expected_rho(constants) * constants**2 / 6, published, atol=1e-6)


@pytest.mark.parametrize("h", [3, 5, 7, 11])
def test_lts_equals_brute_force(h, rng):
    x, y = rng.normal(size=11), rng.standard_t(2, (5, 11))
    design = sm.add_constant(x)
    subsets = (list(rows) for rows in combinations(range(11), h))
    best = np.min([np.linalg.lstsq(design[rows], y.T[rows])[1] for rows in subsets], axis=0)
    squares = np.sort((y - fit_lts(y, x, h=h, reweight=False).predict()) ** 2)
    np.testing.assert_allclose(squares[:, :h].sum(axis=1), best, rtol=1e-6)


@pytest.mark.parametrize("estimator", [fit_s, fit_mm, fit_lts])
@pytest.mark.parametrize(("series", "length"), [(100, 100), (1, 6000)])
def test_bad_leverage_moves_neither_the_line_nor_its_error(estimator, series, length, rng):
    x, noise = rng.normal(size=(2, series, length))
    y, bad = 1 + 2 * x + 0.2 * noise, length * 2 // 5
    x[:, :bad], y[:, :bad] = 10 + x[:, :bad], noise[:, :bad] - 10
    fit = estimator(y, x[..., None], starts=100)
    assert np.abs(fit.coef - [1, 2]).max() < 0.25
    assert np.mean(np.abs(fit.coef[:, 1] - 2) < 2.6 * fit.se[:, 1]) > 0.93


@pytest.mark.parametrize("estimator", [fit_s, fit_mm, fit_lts])
def test_an_exact_fit_through_an_outlier(estimator):
    x = np.arange(12.0)
    fit = estimator(np.where(x < 11, 3 * x + 1, 500), x)
    np.testing.assert_allclose(fit.coef, [1, 3])
    assert fit.status == Status.EXACT_FIT and fit.scale == 0


@pytest.mark.parametrize("estimator", [fit_s, fit_mm, fit_lts])
def test_the_search_survives_dummy_columns(estimator, rng):
    """Not one random subset in a million has a row of every site."""
    site, x = np.repeat(np.arange(20), [103] + [3] * 19), rng.normal(size=160)
    y = site + 2 * x + 0.1 * rng.normal(size=160) + 30 * (np.arange(160) < 25)
    fit = estimator("y ~ x + C(site)", data={"y": y, "x": x, "site": site}, starts=50)
    assert fit.status == Status.OK and fit.coef[fit.terms.index("x")] == pytest.approx(2, abs=0.08)


def test_scales_and_r_squared_are_consistent(rng):
    x = rng.normal(size=400)
    y = x + rng.normal(size=(60, 400))
    fits = [fit_s(y, x, starts=20), fit_s(y, x, c=4, starts=20), fit_mm(y, x, starts=20)]
    for fit in fits:
        assert fit.r_squared.mean() == pytest.approx(x.var() / (x.var() + 1), abs=0.03)
    fits += [fit_lts(y, x, h=h, reweight=r, starts=20) for h in (None, 320) for r in (True, False)]
    np.testing.assert_allclose([fit.scale.mean() for fit in fits], 1, atol=0.03)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (fit_s, {"c": 0}, "above 0"),
        (fit_s, {"c": "best"}, "a number or 'auto'"),
        (fit_s, {"breakdown": 0.6}, "from 0.001 to 0.5"),
        (fit_s, {"c": 2, "breakdown": 0.3}, "not both"),
        (fit_mm, {"starts": 0}, "at least 1"),
        (fit_lts, {"h": 4}, "at least 5"),
        (fit_lts, {"h": 22}, "at most 21"),
    ],
)
def test_wrong_options(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        estimator(Y, X, **options)
