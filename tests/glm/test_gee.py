import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from gpukit import Status
from gpukit.glm import choose_covariance, fit_gee, fit_glm


def visits(family, seed=0, clusters=60):
    """Up to 5 visits each, some missed, in order. Clusters are of two kinds."""
    rng = np.random.default_rng(seed)
    groups, time = np.repeat(np.arange(clusters), 5), np.tile(np.arange(1.0, 6), clusters)
    x = np.column_stack([rng.normal(size=groups.size), groups % 3 == 0])
    lag = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    noise = (rng.normal(size=(clusters, 5)) @ np.linalg.cholesky(0.45**lag).T).ravel()
    eta = 0.3 + x @ [0.5, -0.4]
    y = {
        "gaussian": eta + noise,
        "binomial": (eta + 1.6 * noise > 0) * 1.0,
        "poisson": rng.poisson(np.exp(eta + 0.5 * noise)) * 1.0,
        "gamma": np.exp(eta + 0.4 * noise),
    }[family]
    kept = (rng.random(groups.size) < 0.8) | (groups < 2)
    table = {"y": y, "x": x, "groups": groups, "time": time, "kind": groups % 2}
    return {name: values[kept] for name, values in table.items()}


def fitted(table, **options):
    options = {"groups": table["groups"], "time": table["time"]} | options
    return fit_gee(table["y"], table["x"], **options)


def correlated(rng, matrices, series=()):
    """Normal noise for clusters with these correlation matrices, laid end to end."""
    noise = np.linalg.cholesky(matrices) @ rng.normal(size=(*series, *matrices.shape[:2], 1))
    return noise.reshape(*series, -1)


# geeglm(y ~ x, family, id=groups, waves=time, corstr, control=geese.control(epsilon=1e-12)), with
# corstr="userdefined" and indicators of the pairs as zcor for ma1, strata and unstructured.
# The first slope, its sandwich and model-based errors, and the first correlation.
GEEPACK = {
    ("gaussian", "independence"): [0.585871646, 0.062507198, 0.061913021],
    ("gaussian", "exchangeable"): [0.558230317, 0.057544467, 0.059854089, 0.191953741],
    ("gaussian", "ma1"): [0.548782413, 0.082658641, 0.048274912, 0.488752088],
    ("binomial", "exchangeable"): [0.661068585, 0.142464928, 0.145168589, 0.126728861],
    ("binomial", "ar1"): [0.634414323, 0.144708161, 0.142027058, 0.257594468],
    ("poisson", "strata"): [0.503627227, 0.061895515, 0.067961819, 0.145103472],
    ("poisson", "unstructured"): [0.480577279, 0.054620968, 0.066059471, -0.107760631],
    ("gamma", "ar1"): [0.508262899, 0.019679693, 0.021259953, 0.448604134],
}


@pytest.mark.parametrize(("family", "correlation"), GEEPACK)
def test_matches_geepack(engine, family, correlation):
    table = visits(family)
    options = {"strata": table["kind"]} if correlation == "strata" else {"correlation": correlation}
    fit = fitted(table, family=family, engine=engine, **options)
    model = fitted(table, family=family, covariance="model", **options)
    found = [fit.coef[1], fit.se[1], model.se[1], *fit.correlation[:1]]
    np.testing.assert_allclose(found, GEEPACK[family, correlation], atol=1e-8)
    assert fit.status == Status.OK


def test_corrected_errors_and_offsets_match_statsmodels(engine):
    table = visits("poisson", clusters=15)
    offset, design = table["time"] / 10, sm.add_constant(table["x"])
    fit = fitted(table, family="poisson", covariance="corrected", offset=offset, engine=engine)
    peer = sm.GEE(
        table["y"],
        design,
        table["groups"],
        None,
        sm.families.Poisson(),
        sm.cov_struct.Exchangeable(),
        offset=offset,
    )
    peer = peer.fit(cov_type="bias_reduced", ddof_scale=0, ctol=1e-11)
    np.testing.assert_allclose([fit.coef, fit.se], [peer.params, peer.bse], atol=1e-7)


def test_weights_under_independence_are_those_of_a_glm():
    table = visits("gamma")
    options = {"family": "power", "weights": table["time"]}
    fit, plain = (
        fitted(table, correlation="independence", **options),
        fit_glm(table["y"], table["x"], **options),
    )
    np.testing.assert_allclose(
        [*fit.coef, fit.variance_parameter], [*plain.coef, plain.variance_parameter], rtol=1e-6
    )


CURVES = {
    "ar1": (lambda d, a: a**d, [0.6]),
    "damped": (lambda d, a, damping: a ** (d**damping), [0.6, 0.5]),
    "spatial": (
        lambda d, reach, sill, nugget: 1 - nugget - sill * (1 - np.exp(-d / reach)),
        [1.5, 0.55, 0.25],
    ),
}


@pytest.mark.parametrize("correlation", CURVES)
def test_curves_are_least_squares_and_recover_the_truth(engine, rng, correlation):
    curve, truth = CURVES[correlation]
    places = rng.uniform(0, 7, (700, 6, 2 if correlation == "spatial" else 1))
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)
    x = rng.normal(size=4200)
    y = 1 + 2 * x + correlated(rng, np.where(distances > 0, curve(distances, *truth), 1))
    where = {"time": places[..., 0].ravel(), "coords": places.reshape(4200, -1)}
    fit = fit_gee(
        y, x, groups=np.arange(4200) // 6, correlation=correlation, engine=engine, **where
    )
    r, (j, k) = ((y - fit.predict()) / fit.scale).reshape(700, 6), np.triu_indices(6, 1)
    pairs = distances[:, j, k].ravel(), (r[:, j] * r[:, k]).ravel()
    best, cov = optimize.curve_fit(curve, *pairs, truth, ftol=1e-14, xtol=1e-14)
    np.testing.assert_allclose(fit.correlation, best, atol=1e-5)
    assert (np.abs(fit.correlation - truth) < 4 * np.sqrt(np.diag(cov))).all()
    assert abs(fit.coef[1] - 2) < 3 * fit.se[1] and fit.status == Status.OK


def test_damped_by_stratum_recovers_each(rng):
    truth, lag = (
        np.array([[0.7, 0.3], [0.4, 1.2]]),
        np.abs(np.subtract.outer(*[np.arange(6.0)] * 2)),
    )
    own = truth[np.arange(4000) % 2, :, None, None]
    y, groups = correlated(rng, own[:, 0] ** lag ** own[:, 1]), np.arange(24000) // 6
    fit = fit_gee(y, rng.normal(size=24000), groups=groups, correlation="damped", strata=groups % 2)
    assert fit.parameters == ("0: correlation", "0: damping", "1: correlation", "1: damping")
    np.testing.assert_allclose(fit.correlation, truth.ravel(), rtol=0.15)


def chance_of_both(a, b, ratio):
    """By bisection on the definition of the odds ratio."""
    low, high = np.maximum(a + b - 1, 0), np.minimum(a, b)
    for _ in range(50):
        p = (low + high) / 2
        under = p * (1 - a - b + p) < ratio * (a - p) * (b - p)
        low, high = np.where(under, p, low), np.where(under, high, p)
    return p


def test_odds_ratios_maximise_the_pairs_likelihood_and_recover_the_truth(engine, rng):
    x, alike = rng.normal(size=(3000, 2)), np.arange(3000) % 2

    def cells(mean, alpha):
        a, b = mean.T
        both = chance_of_both(a, b, np.exp(alpha[0] + alpha[1] * alike))
        return np.column_stack([1 - a - b + both, b - both, a - both, both])

    drawn = (cells(special.expit(x), [0.5, 1.5]).cumsum(1) < rng.random((3000, 1))).sum(1)
    y = np.column_stack([drawn // 2, drawn % 2]).ravel()
    options = {"family": "binomial", "correlation": "odds-ratio", "groups": np.arange(6000) // 2}
    fit = fit_gee(
        y, x.ravel(), pair_terms=lambda j, k: 10 * alike[j // 2], engine=engine, **options
    )
    mean, alpha = fit.predict().reshape(-1, 2), fit.correlation * [1, 10]
    for change in 1e-4 * np.eye(2):
        up, down = (
            np.log(cells(mean, alpha + s * change)[np.arange(3000), drawn]).sum() for s in (1, -1)
        )
        assert abs(up - down) < 1e-7
    np.testing.assert_allclose([*alpha, *fit.coef], [0.5, 1.5, 0, 1], atol=0.3)
    # The equations hold with the covariance that those odds ratios imply.
    cov = (
        np.where(np.eye(2), mean[:, None], cells(mean, alpha)[:, 3, None, None])
        - mean[:, None] * mean[..., None]
    )
    pull = np.linalg.solve(cov, (y.reshape(-1, 2) - mean)[..., None])[..., 0] * mean * (1 - mean)
    np.testing.assert_allclose([pull.sum(), (pull * x).sum()], 0, atol=1e-4)
    assert fit_gee(y / 2, x.ravel(), **options).status == Status.INVALID


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_criteria_follow_their_definitions(engine, correlation):
    table = visits("poisson", clusters=30)
    fit = fitted(table, family="poisson", correlation=correlation, engine=engine)
    mean, design, gaussian = fit.predict(), sm.add_constant(table["x"]), 0
    bread, meat = np.zeros((2, 3, 3))
    for rows in pd.Series(mean).groupby(table["groups"]).indices.values():
        lag = np.abs(np.subtract.outer(table["time"][rows], table["time"][rows]))
        r = fit.correlation[0] ** (lag if correlation == "ar1" else lag > 0)
        v, e = (
            fit.dispersion * r * np.sqrt(np.outer(mean[rows], mean[rows])),
            (table["y"] - mean)[rows],
        )
        gaussian += -2 * stats.multivariate_normal.logpdf(e, cov=v) - len(e) * np.log(2 * np.pi)
        d = design[rows] * mean[rows, None]
        bread += d.T @ np.linalg.solve(v, d)
        meat += np.outer(*[d.T @ np.linalg.solve(v, e)] * 2)
    c, gaussian = np.linalg.eigvals(np.linalg.solve(bread, meat)).real, gaussian + 2 * (3 + 2)
    phi = fit_glm(table["y"], table["x"], family="poisson").pearson / len(mean)
    qic = sm.families.Poisson().deviance(table["y"], mean) + 2 * np.trace(
        (design.T * mean) @ design @ fit.cov
    )
    deltas = [
        (c.mean() - 1) ** 2 + ((c**2).mean() - 1) ** 2,
        ((c - 1) ** 2).mean(),
        (np.log(c) ** 2).sum(),
    ]
    expected = [gaussian, gaussian + np.linalg.slogdet(bread)[1], *deltas, qic / phi]
    np.testing.assert_allclose(fit.criteria, expected, rtol=1e-7)


def test_choice_finds_the_true_correlation(rng):
    lag = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    truths = (0.5 ** (lag > 0), 0.6**lag, np.where(lag < 2, 0.4**lag, 0))
    y = np.stack(
        [*(correlated(rng, np.tile(r, (300, 1, 1))) for r in truths), np.full(1500, np.nan)]
    )
    x, groups = rng.normal(size=1500), np.arange(1500) // 5
    choice = choose_covariance(
        y, x, groups=groups, candidates=["independence", "exchangeable", "ar1", "ma1"]
    )
    assert choice.best.tolist() == [1, 2, 3, -1] and "in 4 series" in choice.summary()
    one = choose_covariance(y[0], x, groups=groups, strata=groups % 2, criterion="L_RM")
    assert one.candidates == ("independence", "exchangeable", "exchangeable by stratum")
    assert one.selected.startswith("exchangeable") and one.summary().count("*") == 6
    families = {name: {"family": name, "link": "log"} for name in ("gaussian", "gamma")}
    assert (
        choose_covariance(np.exp(x + y[0] / 4), x, groups=groups, candidates=families).selected
        == "gamma"
    )


def test_sandwich_intervals_cover_under_the_wrong_correlation(rng):
    lag = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    groups = np.arange(64) // 4
    x = rng.normal(size=16)[groups]
    y = x + correlated(rng, np.tile(0.7**lag, (16, 1, 1)), (1500,))
    covered = {}
    for covariance in ("model", "corrected"):
        fit = fit_gee(y, x, groups=groups, correlation="independence", covariance=covariance)
        covered[covariance] = np.mean(np.prod(fit.conf_int()[:, 1] - 1, axis=1) < 0)
    assert covered["model"] < 0.85 and 0.935 < covered["corrected"] < 0.975


ALL = ["exchangeable", "ar1", "ma1", "damped", "spatial", "odds-ratio", "unstructured"]


@pytest.mark.parametrize("correlation", ALL)
def test_messy_batch_equals_clean_sorted_fits(engine, rng, correlation):
    """String labels, shuffled rows, a cluster with no response, and gaps that differ by series."""
    table = visits("binomial")
    y = np.tile(table["y"], (3, 1))
    y[0, (table["groups"] == 7) | (rng.random(y.shape[1]) < 0.1)], y[1] = np.nan, 0
    order, options = rng.permutation(y.shape[1]), {"family": "binomial", "correlation": correlation}
    messy = {k: v[order] for k, v in table.items()} | {"y": y[:, order]}
    fit = fitted(
        messy,
        groups=[f"p{g}" for g in messy["groups"]],
        coords=messy["time"],
        engine=engine,
        **options,
    )
    clean = {name: values[np.isfinite(y[0])] for name, values in table.items()}
    alone = fitted(clean, coords=clean["time"], **options)
    for name in ("coef", "se", "correlation", "criteria", "clusters", "status"):
        np.testing.assert_allclose(
            getattr(fit, name)[0], getattr(alone, name), rtol=1e-5, atol=1e-7
        )
    assert fit.status[1] == Status.INFINITE and np.isnan(fit.correlation[1]).all()


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from(["ar1", "damped"]), st.sampled_from([0.25, 7.0]))
def test_results_follow_the_units_of_time_and_y(seed, correlation, unit):
    table = visits("gaussian", seed)
    table["time"] = table["time"] ** 1.3
    fit = fitted(table, correlation=correlation)
    scaled = fitted(
        table | {"time": table["time"] * unit + 2000, "y": table["y"] * 1e8},
        correlation=correlation,
    )
    np.testing.assert_allclose(scaled.se / 1e8, fit.se, rtol=1e-5)
    damping = fit.correlation[1] if correlation == "damped" else 1
    assert scaled.correlation[0] ** unit**damping == pytest.approx(fit.correlation[0], rel=1e-4)


@pytest.mark.parametrize("correlation", ALL)
def test_clusters_of_one_give_the_glm_with_robust_errors(correlation):
    table = visits("binomial", clusters=15)
    alone = np.arange(len(table["y"]))
    fit = fitted(table, groups=alone, coords=alone, family="binomial", correlation=correlation)
    peer = sm.GLM(table["y"], sm.add_constant(table["x"]), sm.families.Binomial()).fit(
        cov_type="HC0", tol=1e-12
    )
    np.testing.assert_allclose([fit.coef, fit.se], [peer.params, peer.bse], atol=1e-7)
    assert fit.status == Status.OK and np.isnan(fit.correlation).all()


@pytest.mark.parametrize("correlation", ["exchangeable", "ma1", "unstructured"])
def test_correlations_that_no_matrix_has_are_held_back(engine, rng, correlation):
    groups = np.repeat(np.arange(5), [2, 2, 2, 2, 40])
    y = np.tile([1.0, -1], 24) * np.where(groups < 4, 9, 3) + rng.normal(size=48)
    fit = fit_gee(y, rng.normal(size=48), groups=groups, correlation=correlation, engine=engine)
    assert fit.status == Status.BOUNDARY and (fit.se > 0).all() and np.isfinite(fit.criteria).all()
    assert correlation != "exchangeable" or -1 / 39 < fit.correlation[0] < 0


def test_too_few_clusters_and_exact_fits(rng):
    x = rng.normal(size=40)
    assert fit_gee(rng.normal(size=40), x, groups=np.arange(40) // 20).status == Status.TOO_FEW
    exact = fit_gee(3 * x + 1, x, groups=np.arange(40) // 4)
    assert exact.status == Status.EXACT_FIT and exact.coef == pytest.approx([1, 3])


def test_formula_with_dates_and_unlabelled_rows():
    table = visits("gaussian")
    frame = pd.DataFrame({"y": table["y"], "x": table["x"][:, 0], "id": table["groups"] * 1.0})
    frame["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"] * 365.25, "D")
    frame.loc[frame.id == 3, "id"] = np.nan
    fit = fit_gee("y ~ x", data=frame, groups="id", time="date", correlation="ar1")
    kept = {k: v[table["groups"] != 3] for k, v in (table | {"x": table["x"][:, 0]}).items()}
    np.testing.assert_allclose(fit.correlation, fitted(kept, correlation="ar1").correlation)
    assert f"rows left out: {frame.id.isna().sum()}" in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "ar1", "time": np.zeros(4200)}, "share a cluster and a time"),
        ({"correlation": "spatial"}, "needs coords="),
        ({"correlation": "odds-ratio"}, "binary responses"),
        ({"correlation": "unstructured", "time": np.arange(4200)}, "4,200 different"),
        ({"correlation": "ar1", "groups": np.zeros(4200)}, "up to 2,000"),
        ({"strata": np.arange(4200) % 2}, "one stratum"),
        ({"groups": [1, 2]}, "each of the 4200"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fit_gee(np.ones(4200), np.arange(4200), **{"groups": np.arange(4200) // 3} | options)
