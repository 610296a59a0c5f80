from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bench.survey_studies import POPULATIONS, head_population, population, totals
from gpukit import Status
from gpukit._arrays import to_host
from gpukit.survey import Scrambling, area_totals, scrambled_variance

NOISY = Scrambling(multiplier_variance=0.2, offset_variance=0.5)


def answers(rng, series, n, scrambling=NOISY):
    """x and scrambled y, whose variances are 3.9467 and 1.9998."""
    x, y = population(rng, POPULATIONS["II"], series * n).reshape(2, series, n)
    t = rng.normal(scrambling.multiplier_mean, scrambling.multiplier_variance**0.5, y.shape)
    return x, t * y + rng.normal(scrambling.offset_mean, scrambling.offset_variance**0.5, y.shape)


def variance(z, x, method, scrambling=NOISY, x_variance=3.9467, **options):
    if method != "basic":
        options |= {"x": x, "x_variance": x_variance}
    return scrambled_variance(z, scrambling=scrambling, method=method, **options)


def test_estimates_are_the_published_formulas(rng):
    (x,), (z,) = answers(rng, 1, 300)
    basic, sx = (z.var(ddof=1) - 0.5 - 0.2 * z.mean() ** 2) / 1.2, x.var(ddof=1)
    assert_allclose(variance(z, x, "basic").variance, basic)
    assert_allclose(variance(z, x, "ratio").variance, basic * 3.9467 / sx)
    known = 2 * 3.9467 + 1
    expected = (basic + 3.9467 - sx) * (known / (0.3 * (2 * sx + 1) + 0.7 * known)) ** -1
    found = variance(z, x, "generalised", weight=0.3, g=-1, alpha=2, beta=1)
    assert_allclose(found.variance, expected)
    assert_allclose(found.unified, found.mse / (0.2 * (z.mean() ** 2 + expected) + 0.5))

    best = variance(z, x, "generalised", alpha=2, beta=1)
    at_best = variance(z, x, "generalised", alpha=2, beta=1, weight=float(best.optimal_weight))
    assert_allclose(at_best.variance, best.variance)
    assert "optimal_weight" in best.summary() and "weight" not in variance(z, x, "basic").summary()


@pytest.mark.parametrize(
    "scrambling",
    [NOISY, Scrambling(multiplier_mean=-2, multiplier_variance=0.05, offset_mean=7)],
    ids=["much noise", "little"],
)
def test_errors_match_simulation_at_500(rng, scrambling):
    x, z = answers(rng, 2500, 500, scrambling)
    true = {}
    for name, method, options in [
        ("basic", "basic", {}),
        ("ratio", "ratio", {}),
        ("best", "generalised", {}),
        ("near best", "generalised", {"weight": -1.35}),
        ("poor", "generalised", {"weight": 0.5}),
    ]:
        found = variance(z, x, method, scrambling, **options)
        true[name] = np.mean((found.variance - 1.9998) ** 2)
        assert found.mse.mean() == pytest.approx(true[name], rel=0.1), name
        assert 0.93 < np.mean((found.conf_int() - 1.9998).prod(axis=-1) < 0) < 0.97, name
    assert true["best"] < true["basic"] and true["near best"] < true["poor"]
    assert np.median(found.optimal_weight) == pytest.approx(-1.35, abs=0.06)


@pytest.mark.parametrize(
    ("method", "options"),
    [("basic", {}), ("ratio", {}), ("generalised", {}), ("generalised", {"weight": 0.5})],
)
def test_bias_matches_simulation(rng, method, options):
    """Pooled, the samples have the population's moments, so their mean error is nearly all bias."""
    x, z = answers(rng, 6000, 80)
    pooled = variance(z.ravel(), x.ravel(), method, **options)
    simulated = variance(z, x, method, **options).variance.mean() - pooled.variance
    assert pooled.bias * 6000 == pytest.approx(simulated, rel=0.2)


def test_privacy_is_the_gap_between_answer_and_truth(rng):
    scrambling = Scrambling(
        multiplier_mean=2.5, multiplier_variance=0.75, offset_mean=2.5, offset_variance=25 / 12
    )
    y = rng.exponential(3, 200_000)
    z = rng.uniform(1, 4, y.shape) * y + rng.uniform(0, 5, y.shape)
    gap = np.mean((scrambling.unscramble(z) - y) ** 2)
    found = scrambled_variance(z, scrambling=scrambling)
    assert_allclose([scrambling.privacy(3, 9), found.privacy], gap, rtol=0.03)


@given(st.sampled_from(["basic", "ratio", "generalised"]), st.integers(-8, 8), st.integers(-8, 8))
def test_variances_follow_the_units(method, y_power, x_power):
    x, z = answers(np.random.default_rng(0), 2, 60)
    a, b = 10.0**y_power, 10.0**x_power
    scaled = Scrambling(multiplier_variance=0.2, offset_variance=0.5 * a**2)
    plain, moved = (
        variance(z, x, method),
        variance(a * z, b * (x + 99), method, scaled, 3.9467 * b**2),
    )
    assert_allclose([moved.variance, moved.se], a**2 * np.array([plain.variance, plain.se]))


def test_each_series_of_variances_has_its_own_outcome(rng):
    x, z = answers(rng, 5, 200)
    z[0, :9], x[0, 9:20], z[1, 3:], z[2], z[3], x[4] = np.nan, np.inf, np.nan, 4.1, z[3] / 9, 0.1
    found = variance(z, x, "ratio")
    assert [Status(code).name for code in found.status] == [
        *("OK", "TOO_FEW", "CONSTANT", "BOUNDARY", "CONSTANT")
    ]
    assert_allclose(found.mse[0], variance(z[0, 20:], x[0, 20:], "ratio").mse)
    assert np.isnan(found.variance[[1, 2, 4]]).all() and found.variance[3] < 0


@pytest.mark.parametrize("options", [{}, {"model": "linear", "slope": 1.5}])
def test_totals_and_variances_are_unbiased_over_every_sample(rng, options):
    x, area = rng.uniform(1, 2, 10), np.array([0] * 8 + [1] * 2)
    y = 2 * x + rng.normal(size=10)
    z = np.array([np.where(np.isin(range(10), s), y, np.nan) for s in combinations(range(10), 4)])
    known = {"x": x, "x_totals": dict(enumerate(np.bincount(area, x)))} if options else {}
    found = area_totals(z, groups=area, population_size=10, **options, **known)
    assert_allclose(found.total[:, 0].mean(), y[:8].sum())
    assert_allclose(found.mse[:, 0].mean(), found.total[:, 0].var())


@pytest.mark.parametrize("ranges", [((1, 1), (0, 0)), ((1, 4), (0, 5))])
def test_errors_of_totals_match_simulation_at_500(rng, ranges):
    fits, errors = totals(rng, *head_population(rng, 300), 500, ranges, 800)
    for fit, error in zip(fits, errors, strict=True):
        assert fit.mse.mean() == pytest.approx(np.mean(error**2), rel=0.1)
        assert 0.93 < np.mean(np.abs(error) < np.diff(fit.conf_int())[..., 0] / 2) < 0.97


def test_the_ratio_bias_matches_simulation(rng):
    x, area = rng.gamma(4, size=200), np.arange(200) % 2
    y = 20 + 0 * x
    fits, errors = totals(rng, x, y, area, 60, ((1, 1), (0, 0)), 4000)
    # Taking off the linear part of the error, whose mean is 0, leaves the bias.
    x_total, y_total = np.bincount(area, x), np.bincount(area, y)
    linear = fits[0].total * (1 - y_total / x_total / fits[1].slope)
    assert_allclose(fits[1].bias.mean(0), (errors[1] - linear).mean(0), rtol=0.15)


def test_totals_join_by_label_and_each_area_has_its_own_outcome():
    groups, y = list("aaabccdd"), np.array([2, 4, 6.5, 3, 1, 2, 5e12, 6e12])
    x = np.array([1, 2, 3, 1, -1, 2, 0, 0])
    known = pd.Series({"e": 5, "d": 9, "c": 9, "b": 7, "a": 60})
    found = area_totals(y, x, groups=groups, population_size=80, model="ratio", x_totals=known)
    frame = found.to_pandas()
    assert frame["status"].tolist() == ["TOO_FEW", "SINGULAR", "INVALID", "TOO_FEW", "OK"]
    assert_allclose(frame["total"], [np.nan, np.nan, np.nan, 21, 125])
    assert np.isnan(frame["se"][:4]).all() and 0 < frame["se"]["a"] < 10
    assert "Ratio model" in found.summary() and found.plot().axes
    with pytest.raises(ValueError, match="the area 'a', which x_totals does not list"):
        area_totals(y, x, groups=groups, population_size=80, model="ratio", x_totals=known[:4])


def test_bad_arguments():
    z, area = np.arange(6.0), {"groups": [0] * 6, "population_size": 9}
    for call, message in [
        (lambda: Scrambling(offset_variance=-1), "at least 0"),
        (lambda: Scrambling(multiplier_mean=0), "must not be 0"),
        (lambda: Scrambling(offset_mean=np.nan), "finite"),
        (lambda: scrambled_variance(z, scrambling=0.5), "must be a gpukit.survey.Scrambling"),
        (lambda: scrambled_variance(z, z, scrambling=NOISY), "takes no x"),
        (lambda: scrambled_variance(z, z, scrambling=NOISY, method="ratio"), "x_variance"),
        (lambda: variance(z, z, "ratio", weight=1), "need method='generalised'"),
        (lambda: variance(z, z, "generalised", g=0), "must not be 0"),
        (lambda: variance(z, z[:3], "ratio"), "each of the 6"),
        (lambda: area_totals(z, groups=[0] * 6, population_size=5), "at least 6"),
        (lambda: area_totals(z, z, model="ratio", x_totals=[3], **area), "must map each area"),
        (lambda: area_totals(z, slope=2, **area), "needs model='linear'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def everything(z, x, **options):
    area = {"groups": np.arange(40) % 3, "population_size": 400, "scrambling": NOISY}
    area["x_totals"] = dict.fromkeys(range(4), 800)
    results = [variance(z, x, "generalised", **options), variance(z, x, "ratio", **options)]
    results += [area_totals(z, x, model=m, **area, **options) for m in ("linear", "ratio")]
    return [result.conf_int() for result in results]


def test_engines_agree(rng, engine):
    x, z = answers(rng, 3, 40)
    for ours, theirs in zip(everything(z, x, engine=engine), everything(z[1], x[1]), strict=True):
        assert_allclose(ours[1], theirs)


@pytest.mark.parametrize("library", ["torch", "array_api_strict", "xarray"])
def test_results_keep_the_array_type_and_width(rng, library):
    x, z = np.float32(answers(rng, 3, 40))
    if library == "xarray":
        given = [xr.DataArray(v.T, dims=("person", "item")).chunk(item=2) for v in (z, x)]
        found = everything(*given, dim="person")
    else:
        xp = pytest.importorskip(library)
        where = {"device": xp.Device("device1")} if hasattr(xp, "Device") else {}
        found = everything(*(given := [xp.asarray(v, **where) for v in (z, x)]))
    for ours, theirs in zip(found, everything(z, x), strict=True):
        assert type(ours) is type(given[0]) and ours.dtype == given[0].dtype
        assert_allclose(to_host(ours), theirs, rtol=1e-5)


def test_a_balanced_binary_x_says_nothing_of_the_variance(rng):
    answers, x = rng.normal(size=200), 0.7 + np.arange(200) % 2 / 10
    options = {"scrambling": Scrambling(), "x_variance": x.var(ddof=1)}
    best = scrambled_variance(answers, x, method="generalised", **options)
    assert best.status == Status.SINGULAR and np.isnan(best.variance)
    ratio = scrambled_variance(answers, x, method="ratio", **options)
    basic = scrambled_variance(answers, scrambling=Scrambling())
    assert_allclose([ratio.variance, ratio.se], [basic.variance, basic.se])
