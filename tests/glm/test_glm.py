import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from gpukit import Status
from gpukit.glm import fit_glm

LINKS = sm.families.links
PEER_LINKS = {"identity": LINKS.Identity, "log": LINKS.Log, "inverse": LINKS.InversePower}
PEER_LINKS |= {"sqrt": LINKS.Sqrt, "logit": LINKS.Logit, "probit": LINKS.Probit}
PEER_LINKS |= {"cloglog": LINKS.CLogLog}
PEERS = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
    "gamma": sm.families.Gamma,
    "negative-binomial": lambda link: sm.families.NegativeBinomial(link, alpha=1.5),
    "power": lambda link: sm.families.Tweedie(link, var_power=1.5),
}
MODELS = [
    *[("gaussian", link, 2.0) for link in ("identity", "log", "inverse")],
    *[("binomial", link, -0.2) for link in ("logit", "probit", "cloglog")],
    *[("poisson", "log", 1.0), ("poisson", "identity", 8.0), ("poisson", "sqrt", 3.0)],
    *[("gamma", "log", 1.0), ("gamma", "inverse", 3.0), ("binomial", "log", -1.2)],
    *[("negative-binomial", "log", 2.0), ("power", "log", 1.0)],
]
seeds = st.integers(0, 2**32)


def simulate(rng, family="poisson", link="log", level=1.0, series=5, length=60):
    x, offset = rng.uniform(-1, 1, (length, 2)), rng.uniform(-0.1, 0.1, length)
    weights = rng.integers(1, 6, length).astype(float)
    mean = np.tile(PEER_LINKS[link]().inverse(level + x @ [0.4, -0.2] + offset), (series, 1))
    if family == "binomial":
        y = rng.binomial(weights.astype(int), mean) / weights
    elif family in ("gaussian", "gamma"):
        y = mean * rng.gamma(20, 1 / 20, mean.shape)
    else:
        y = rng.poisson(mean).astype(float)
    y[rng.random(y.shape) < 0.1] = np.nan
    return y, x, {"offset": offset, "weights": weights}


@pytest.mark.filterwarnings("ignore:.*does not respect the domain")
@pytest.mark.parametrize(("family", "link", "level"), MODELS)
def test_matches_statsmodels(engine, rng, family, link, level):
    y, x, columns = simulate(rng, family, link, level)
    k = 1.5 if family in ("negative-binomial", "power") else None
    fit = fit_glm(y, x, family=family, link=link, variance_parameter=k, engine=engine, **columns)
    used = np.isfinite(y[-1])
    peer = sm.GLM(
        *(y[-1, used], sm.add_constant(x[used]), PEERS[family](PEER_LINKS[link]())),
        offset=columns["offset"][used],
        var_weights=columns["weights"][used],
    ).fit(tol=1e-11, tol_criterion="params")
    assert (fit.status == Status.OK).all()
    ours = (fit.coef, fit.se, fit.deviance, fit.pearson, fit.dispersion, fit.predict()[:, used])
    theirs = (peer.params, peer.bse, peer.deviance, peer.pearson_chi2, peer.scale, peer.mu)
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found[-1], expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "poisson", "gamma", "negative-binomial"]
)
def test_log_likelihood_sums_the_densities(rng, family):
    y, x, columns = simulate(rng, family, "logit" if family == "binomial" else "log", 0.5, 1)
    y, w = y[0], columns["weights"] if family in ("gaussian", "binomial", "gamma") else 1
    fit = fit_glm(y, x, family=family, weights=w, variance_parameter=0.5 if "-" in family else None)
    mean, phi = fit.predict(), fit.deviance / fit.count
    density = {
        "gaussian": stats.norm.logpdf(y, mean, np.sqrt(phi / w)),
        "binomial": stats.binom.logpmf(np.round(y * w), w, mean),
        "poisson": stats.poisson.logpmf(y, mean),
        "gamma": stats.gamma.logpdf(y, w / phi, scale=mean * phi / w),
        "negative-binomial": stats.nbinom.logpmf(y, 2, 2 / (2 + mean)),
    }[family]
    assert fit.log_likelihood == pytest.approx(np.nansum(density))


def test_negative_binomial_k_is_the_maximum_likelihood_one(engine, rng):
    x = rng.normal(size=120)
    y = rng.poisson(np.exp(2 + 0.4 * x) * rng.gamma([[2], [0.3]], [[0.5], [3]], (2, 120)))
    narrow = rng.binomial(10, 0.5, 120)
    fit = fit_glm(np.vstack([y, narrow]), x, family="negative-binomial", engine=engine)
    for row, coef, k in zip(y, fit.coef, fit.variance_parameter, strict=False):
        peer = sm.NegativeBinomial(row, sm.add_constant(x))
        peer = peer.fit([2, 0.4, k * 1.05], method="newton", tol=1e-12, disp=False)
        np.testing.assert_allclose(np.append(coef, k), peer.params, rtol=1e-7)
    assert fit.status.tolist() == [Status.OK, Status.OK, Status.BOUNDARY]
    assert fit.variance_parameter[2] == 0
    np.testing.assert_allclose(fit.se[2], fit_glm(narrow, x, family="poisson").se)


@pytest.mark.parametrize(("family", "k"), [("power", 1.4), ("quadratic", 0.1)])
def test_variance_functions_are_recovered(engine, rng, family, k):
    x = rng.uniform(-2, 2, 1500)
    mean = np.exp(2 + x)
    variance = 2 * (mean**k if family == "power" else mean + k * mean**2)
    y = rng.gamma(mean**2 / variance, variance / mean, (24, 1500))
    fit = fit_glm(y, x, family=family, engine=engine)
    assert (fit.status == Status.OK).all()
    for found, truth in ((fit.variance_parameter, k), (fit.dispersion, 2), (fit.coef[:, 1], 1)):
        assert abs(found.mean() - truth) < 3.5 * found.std() / np.sqrt(23) < 0.2 * truth


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "negative-binomial"])
def test_intervals_cover(rng, family):
    x = rng.uniform(-1, 1, 150)
    mean = np.tile(np.exp(0.5 + x), (1500, 1))
    y = {
        "binomial": lambda: rng.random(mean.shape) < mean / (1 + mean),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(3, mean / 3),
        "negative-binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
    }[family]()
    lower, upper = fit_glm(y, x, family=family).conf_int()[:, 1].T
    assert 0.932 < np.mean((lower < 1) & (upper > 1)) < 0.968


def is_separated(y, x, binomial):
    """Whether some direction improves every fitted value that it moves, by linear programming."""
    sign = np.where(y == 0, -1.0, 1.0 * binomial)
    free, fixed = (x * sign[:, None])[sign != 0], x[sign == 0]
    equal = {"A_eq": fixed, "b_eq": np.zeros(len(fixed))} if len(fixed) else {}
    return (
        optimize.linprog(-free.sum(0), -free, np.zeros(len(free)), bounds=(-1, 1), **equal).fun
        < -1e-7
    )


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_infinite_estimates_are_those_a_linear_programme_finds(engine, rng, link):
    x = np.column_stack([np.ones(16), rng.normal(size=16), np.arange(16) % 4 == 0])
    eta = np.tile(x @ [-0.7, 1.5, 0.5], (40, 1))
    y = rng.poisson(np.exp(eta - 0.7)) if link == "log" else eta + rng.logistic(size=eta.shape) > 0
    expected = np.array([is_separated(row, x, link != "log") for row in y])
    assert 5 < expected.sum() < 35
    for width in (np.float64, np.float32):
        family = "poisson" if link == "log" else "binomial"
        fit = fit_glm(y.astype(width), x[:, 1:], family=family, link=link, engine=engine)
        np.testing.assert_array_equal(fit.status, np.where(expected, Status.INFINITE, Status.OK))
        np.testing.assert_array_equal(np.isnan(fit.coef).all(axis=1), expected)


def test_each_bad_series_has_its_status_and_leaves_the_rest_alone(engine, rng):
    group, good = np.repeat([0, 1], 6), rng.poisson(20, 12).astype(float)
    y = np.tile(good, (8, 1))
    y[1], y[2, :6], y[3, 0], y[4, 1:], y[5, 6:], y[6] = 0, 0, -1, np.nan, np.nan, 7
    y[7, 0] = 2.5  # a quasi-likelihood needs no whole numbers
    fit = fit_glm(y, group, family="poisson", engine=engine)
    names = ["OK", "INFINITE", "INFINITE", "INVALID", "TOO_FEW", "SINGULAR", "OK", "OK"]
    assert [Status(code).name for code in fit.status] == names
    assert np.isnan(fit.coef[1:6]).all() and np.isnan(fit.deviance[1:6]).all()
    np.testing.assert_allclose(
        fit.coef[0], np.log([good[:6].mean(), good[6:].sum() / good[:6].sum()])
    )
    quasi = fit_glm(y, group, family="poisson", dispersion="estimate", engine=engine)
    assert quasi.status[6] == Status.EXACT_FIT and np.isnan(quasi.se[6]).all()
    for family in ("negative-binomial", "power"):
        assert (
            fit_glm(y, group, family=family, engine=engine).status[1:6] == fit.status[1:6]
        ).all()
    assert "separates" in fit_glm(y[2], group, family="poisson").summary()


def test_steps_are_halved_to_keep_means_in_range(engine):
    """Least squares on the first puts a mean below 0; the second has its maximum at a mean of 0."""
    x, y = np.arange(8.0), np.array([[1, 1, 0, 0, 1, 5, 14, 30], [0, 0, 0, 1, 3, 6, 8, 12]])
    fit = fit_glm(y, x, family="poisson", link="identity", engine=engine)
    mean = fit.predict()[0]
    assert fit.status.tolist() == [Status.OK, Status.BOUNDARY] and (mean > 0).all()
    np.testing.assert_allclose((y[0] / mean - 1) @ sm.add_constant(x), 0, atol=1e-6)
    assert np.isnan(fit.coef[1]).all()
    rising = [0, 0, 1, 0, 1, 1, 1, 1]
    assert (
        fit_glm(rising, x, family="binomial", link="log", engine=engine).status == Status.BOUNDARY
    )
    stopped = fit_glm(y[0], x, family="poisson", max_iter=1, engine=engine)
    assert stopped.status == Status.NOT_CONVERGED and np.isnan(stopped.se).all()


def test_a_penalty_keeps_separated_and_collinear_fits_finite(engine, rng):
    x = rng.normal(size=(40, 2)) * [1, 1000]
    x = np.column_stack([x, 2 * x[:, 0]])
    y, weights = np.stack([x[:, 0] > 0, np.zeros(40)]), rng.uniform(0.5, 2, 40)
    y[0, :5] = np.nan
    fit = fit_glm(y, x, family="binomial", penalty=0.5, weights=weights, engine=engine)
    assert fit.status.tolist() == [Status.OK, Status.INFINITE]
    design, w = sm.add_constant(x)[5:], weights[5:]
    variances = np.diag(np.cov(design.T, aweights=w, ddof=0))
    score = design.T @ (w * (y[0, 5:] - fit.predict()[0, 5:]))
    np.testing.assert_allclose(score, 0.5 * variances * fit.coef[0], atol=1e-6)


@given(seeds, st.sampled_from(["gaussian", "gamma", "power"]), st.sampled_from([1e-9, 1e9]))
def test_results_follow_the_units(seed, family, unit):
    y, x, _ = simulate(np.random.default_rng(seed), "gamma", series=2, length=30)
    options = {
        "family": family,
        "link": "log",
        "variance_parameter": 1.3 if family == "power" else None,
    }
    fit, scaled = fit_glm(y, x, **options), fit_glm(y * unit, x * 100 + 2000, **options)
    np.testing.assert_allclose(scaled.coef[:, 1:] * 100, fit.coef[:, 1:], atol=1e-7)
    np.testing.assert_allclose(scaled.se[:, 1:] * 100, fit.se[:, 1:], rtol=1e-6)


@given(seeds, st.sampled_from(["poisson", "gamma"]))
def test_batch_equals_loop_and_own_designs(seed, family):
    y, x, columns = simulate(np.random.default_rng(seed), family, length=25)
    fit = fit_glm(y, x, family=family, **columns)
    for other in (
        fit_glm(y[3], x, family=family, **columns).se,
        fit_glm(y, np.tile(x, (5, 1, 1)), family=family, **columns).se[3],
    ):
        np.testing.assert_allclose(other, fit.se[3], rtol=1e-7)


def test_float32_with_weights_that_span_more_than_it_holds(engine):
    group = np.repeat([0, 1], 4)
    y = np.array([[1e6, 1e6 + 900, 1e6 - 500, 1e6, 0, 1, 0, 0], [3, 4, 5, 6, 9, 8, 7, 9]])
    fit = fit_glm(y.astype(np.float32), group, family="poisson", engine=engine)
    assert fit.se.dtype == fit.deviance.dtype == np.float32
    np.testing.assert_allclose(fit.se, fit_glm(y, group, family="poisson").se, rtol=1e-4)


def test_formula_and_prediction(rng):
    table = pd.DataFrame({"x": rng.normal(size=50), "site": rng.choice(["a", "b"], 50)})
    table["effort"] = rng.uniform(0, 1, 50)
    table["y"], table["w"] = rng.poisson(np.exp(1 + table.effort)), np.arange(50) % 5
    fit = fit_glm("y ~ x + site", data=table, family="poisson", offset="effort", weights="w")
    assert fit.count == 40 and " z " in fit.summary()
    np.testing.assert_allclose(fit.predict(table[:3]), fit.predict()[:3])
    rates = fit.predict(table[:3], offset=0, linear=True)
    np.testing.assert_allclose(rates, np.log(fit.predict()[:3]) - table.effort[:3])
    with pytest.raises(ValueError, match="pass offset="):
        fit_glm(table.y, table.x, family="poisson", offset=table.effort).predict([0.5])
    assert len(fit.plot().axes) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poison"}, "'poisson'"),
        ({"link": "logit"}, "poisson link must be one of"),
        ({"weights": [1, -1, 1]}, "must not be negative"),
        ({"offset": [0, 0]}, "each of the 3 observations"),
        ({"variance_parameter": 1}, "has no variance_parameter"),
        ({"dispersion": "auto"}, "'estimate'"),
        ({"penalty": -1}, "penalty must be"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fit_glm([1, 2, 3], [0, 1, 2], **{"family": "poisson"} | options)


@pytest.mark.parametrize(
    ("family", "options"),
    [("binomial", {}), ("poisson", {"dispersion": 2.0}), ("gamma", {}), ("negative-binomial", {})],
)
def test_simulated_responses_have_the_fitted_moments(rng, family, options):
    y, x, columns = simulate(rng, family, "logit" if family == "binomial" else "log", series=1)
    y = y * rng.integers(0, 4, y.shape) if family == "negative-binomial" else y
    fit = fit_glm(y, x, family=family, **columns, **options)
    mean = fit._estimator.mean(fit.coef @ sm.add_constant(x).T, *fit._columns)
    drawn = fit._estimator.simulate(mean, fit.scale[:, None], rng.random((300, 60)), *fit._columns)
    at = fit._family.moments(fit.predict(linear=True), np.nan_to_num(fit.variance_parameter))
    z = (drawn - fit.predict()) / np.sqrt(fit.dispersion * at.variance / columns["weights"])
    assert abs(z.mean()) < 0.025 and abs(z.std() - 1) < 0.03


@pytest.mark.parametrize(
    "options", [{"family": "gamma"}, {"family": "binomial", "link": "probit", "penalty": 1.0}]
)
def test_gradients(rng, options):
    torch = pytest.importorskip("torch")
    y, x = rng.uniform(0.1, 0.9, (2, 9)), rng.normal(size=(9, 1))
    y[1], y[0, 0] = np.nan, np.nan
    inputs = [torch.tensor(v, requires_grad=True) for v in (y, x, y[0] * 0 + 1)]

    def estimates(y, x, weights):
        fit = fit_glm(y, x, weights=weights, tol=1e-13, **options)
        return torch.cat([fit.coef[0], fit.se[0]])

    assert torch.autograd.gradcheck(estimates, inputs, fast_mode=True)
