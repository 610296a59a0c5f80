import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpukit import Status
from gpukit.smallarea import adaptive_fence, fit_nested_error, select_by_bic
from gpukit.smallarea._elimination import eliminate
from gpukit.smallarea._fence import _vote
from gpukit.smallarea._subsets import SubsetFits
from gpukit.smallarea._sums import Sums


def quadratic_terms(iowa):
    corn, soy = iowa["CornPix"], iowa["SoyBeansPix"]
    return np.column_stack([corn, soy, corn**2, soy**2, corn * soy])


# BIC(lmer(..., REML = FALSE)) on all 37 segments
@pytest.mark.parametrize(
    ("crop", "best", "bic", "p_star"),
    [
        ("CornHec", [[2], [0], [2, 3]], [330.929, 333.054, 334.324], 0.84),
        ("SoyBeansHec", [[1], [1, 3], [1, 4]], [327.881, 330.982, 331.067], 0.98),
    ],
)
def test_iowa(iowa, crop, best, bic, p_star):
    arguments = {"y": iowa[crop], "X": quadratic_terms(iowa), "groups": iowa["County"]}
    found = select_by_bic(**arguments)
    ranking = np.argsort(found.bic)[:3]
    assert [np.flatnonzero(subset).tolist() for subset in found.subsets[ranking]] == best
    assert_allclose(found.bic[ranking], bic, atol=1e-3)
    fence = adaptive_fence(**arguments)
    assert fence.selected == found.selected == tuple(best[0])
    # Two bootstraps of 100 replicates differ by under two standard errors.
    assert abs(fence.p_star - p_star) < 2 * np.sqrt(2 * p_star * (1 - p_star) / 100)


@pytest.mark.parametrize(("intercept", "always"), [(True, ()), (True, [2]), (False, ())])
def test_every_subset_equals_its_own_fit(survey, rng, intercept, always):
    X = np.column_stack([survey.X, rng.normal(size=10)[survey.area]]) * [1e-6, 1, 1e6]
    X += intercept * np.array([0, 1e6, 0])
    options = {"groups": survey.area, "intercept": intercept}
    found = select_by_bic(survey.y, X, always=always, **options)
    for subset, deviance in list(zip(found.subsets, found.deviance, strict=True))[not intercept :]:
        columns = [*np.flatnonzero(subset), *always]
        fit = fit_nested_error(survey.y, X[:, columns], method="ml", **options)
        assert_allclose(deviance, -2 * fit.log_likelihood, atol=1e-7)
    assert set(always) <= set(found.selected)


def test_a_category_goes_in_or_out_whole(survey):
    frame = survey.frame.assign(soil=np.resize(list("pqr"), 50)).rename(columns={"b": "b b"})
    frame["y"] += 4 * (frame["soil"] == "r")
    found = adaptive_fence("y ~ a + soil + `b b`", data=frame, groups="area", always="a")
    assert found.candidates == ("soil", "`b b`")
    assert found.selected_terms == ("a", "soil") and found.selected == (0, 1, 2)


def test_the_fence_finds_no_terms_weak_terms_and_all_terms(rng):
    area, X = np.arange(150) % 30, rng.normal(size=(150, 3))
    slopes = np.array([[0, 0, 0], [0, 1, 0], [1000, 0, 1], [5, 2, 1], [1, 1, 1]])
    y = slopes @ X.T + rng.normal(size=(5, 30))[:, area] + rng.normal(size=(5, 150))
    y[2, :40], y[4] = np.nan, np.nan
    fence = adaptive_fence(y, X, groups=area)
    assert fence.selected == [(), (1,), (0, 2), (0, 1, 2), None]
    assert fence.status[4] == Status.TOO_FEW and not fence.included[4].any()
    assert (fence.plateau[:4, 0] <= fence.cutoff[:4]).all() and (fence.curve[:4, 0] == 1).all()
    assert "x1 + x3" in fence.summary()

    alone = adaptive_fence(7 * y[2] + 100, X * [1, 10, 100] + 50, groups=area, memory="1MB")
    assert_array_equal(alone.curve, fence.curve[2])
    assert "x1 + x3: p* = " in alone.summary()
    assert alone.plot().legends[0].get_texts()[1].get_text() == "x1 + x3"
    assert (adaptive_fence(y[2], X, groups=area, seed=1).curve != alone.curve).any()


def test_votes_go_to_the_first_model_inside_the_fence(rng):
    gap, order = rng.exponential(size=(20, 2, 8)), rng.random((20, 2, 8)).argsort()
    gap[order == 7] = 0
    cutoffs = np.array([[0, 0.1, 0.5, 9], [0, 0.3, 1, 2]])
    votes, expected = np.zeros((2, 2, 4, 8), int)
    _vote(votes, cutoffs, order, gap)
    for r, s, c in np.ndindex(20, 2, 4):
        expected[s, c, order[r, s][gap[r, s] <= cutoffs[s, c]][0]] += 1
    assert_array_equal(votes, expected)


def test_the_prediction_error_is_unbiased_over_samples(rng):
    """For fixed coefficients and λ, on a fixed population for which the model is wrong."""
    x = rng.normal(size=(6, 12)) + rng.normal(size=(6, 1))
    y = x**2 + rng.normal(size=(6, 12))
    drawn = rng.random((20_000, 6, 12)).argsort()[..., :3]
    xs, ys = (np.take_along_axis(v[None], drawn, -1) for v in (x, y))
    weight = 1 - (1 - 3 / 12) / (1 + 3 * 0.2)
    predicted = 0.7 * x.mean(-1) + weight * (ys - 0.7 * xs).mean(-1)
    true = ((predicted - y.mean(-1)) ** 2).sum(-1).mean()

    columns = np.stack([xs, ys], axis=-1)
    means = columns.mean(axis=2)
    within = (columns - means[:, :, None]).reshape(-1, 18, 2)
    sums = Sums(np.full((20_000, 6), 3.0), means, within.mT @ within)
    fixed = eliminate(np.array([[[[1, 0.7], [0.7, 1]]]]))
    estimated = SubsetFits(None, np.array([[0.2]]), fixed).prediction_error(
        sums, np.full(6, 1 / 12)
    )
    assert estimated.mean() == pytest.approx(true, rel=0.02)


def test_the_prediction_criterion_keeps_a_term_that_explains_the_areas(rng):
    area = np.arange(120) % 30
    X = np.column_stack([rng.normal(size=120), rng.normal(size=30)[area]])
    y = 2 * X[:, 1] + rng.normal(size=120)
    sizes = dict.fromkeys(range(30), 50)
    assert 1 in adaptive_fence(y, X, groups=area, criterion="mspe", sizes=sizes).selected


@pytest.mark.parametrize("select", [select_by_bic, adaptive_fence])
def test_refusals(survey, rng, select):
    y, X, area = survey.y, survey.X, survey.area
    for arguments, options, message in [
        ((y, rng.normal(size=(50, 40))), {}, "40 candidate terms are too many: the limit is 12"),
        ((y, np.c_[X, X.sum(axis=1)]), {}, "x3 is constant or a combination"),
        ((y, X), {"groups": np.arange(50)}, "too few rows or areas"),
        ((X[:, 0], X), {}, "fits exactly"),
        ((y, X), {"always": [0, 1]}, "no candidate terms"),
        ((y, X), {"always": ["x7"]}, "one of 'x1', 'x2'; got 'x7'"),
    ]:
        with pytest.raises(ValueError, match=message):
            select(*arguments, **{"groups": area, **options})
