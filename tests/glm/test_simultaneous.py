import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from cpu_fallback import count_draws
from gpukit import Status
from gpukit.glm import all_pairs, library_sizes, simultaneous_test

SAMPLES = pd.DataFrame(
    {"dose": np.repeat(["a", "b", "c"], 4), "batch": np.tile(["x", "y"], 6)},
    index=[f"s{k}" for k in range(12)],
)
DESIGN = pd.get_dummies(SAMPLES, drop_first=True, dtype=float).to_numpy()
OFFSET = np.linspace(-0.4, 0.4, 12)
OPTIONS = {"contrasts": all_pairs(SAMPLES.dose), "offset": OFFSET, "replicates": 39}


@pytest.fixture
def counts(rng):
    mean = rng.uniform(5, 300, (8, 1)) * np.exp(OFFSET)
    mean[0, 8:] *= 3
    return rng.poisson(mean).astype(float)


@pytest.mark.parametrize("mean", [0.05, 3.0, 9.99, 10.0, 45.0, 2e5])
def test_poisson_draws_have_their_distribution(mean):
    index = np.arange(40_000)
    with np.errstate(all="ignore"):
        drawn = count_draws.poisson(
            np.array(mean), count_draws.Counters(1, index, index % 7, index % 3, 3)
        )
    law = stats.poisson(mean)
    spread = law.cdf(drawn) - np.random.default_rng(0).random(index.size) * law.pmf(drawn)
    assert stats.kstest(spread, "uniform").pvalue > 0.01


def test_gamma_and_normal_draws_have_their_distributions():
    index = np.arange(30_000)
    counters = count_draws.Counters(2, index % 5, index, index % 3, 3)
    with np.errstate(all="ignore"):
        assert stats.kstest(count_draws.normal(counters), "norm").pvalue > 0.01
        for variance in (0.01, 1.0, 4.0):
            drawn = count_draws.unit_gamma(np.array(variance), counters)
            assert stats.kstest(drawn, stats.gamma(1 / variance, scale=variance).cdf).pvalue > 0.01


def test_statistics_match_statsmodels(engine, counts):
    test = simultaneous_test(counts, DESIGN, engine=engine, **OPTIONS)
    assert test.contrasts == ("b - a", "c - a", "c - b")
    for gene in (0, 5):
        peer = sm.GLM(counts[gene], sm.add_constant(DESIGN), sm.families.Poisson(), OFFSET)
        peer = peer.fit(scale="X2", tol=1e-12).t_test([[0, 1, 0, 0], [0, 0, 1, 0], [0, -1, 1, 0]])
        np.testing.assert_allclose(
            [test.estimate[gene], test.se[gene]], [peer.effect, peer.sd], atol=1e-8
        )
    significant = np.abs(test.statistic) > test.critical_value
    assert np.argwhere(significant).tolist() == [[0, 1], [0, 2]]
    np.testing.assert_array_equal(test.pvalue <= 0.05, significant)
    np.testing.assert_array_equal(test.conf_int().prod(axis=-1) > 0, significant)


@pytest.mark.parametrize("method", ["poisson", "negative-binomial", "normal"])
def test_replicates_depend_on_the_seed_alone(engine, counts, method):
    options = OPTIONS | {"method": method}
    expected = simultaneous_test(counts, DESIGN, **options).maxima
    found = simultaneous_test(counts, DESIGN, engine=engine, memory="1MB", **options).maxima
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert not np.allclose(simultaneous_test(counts, DESIGN, seed=1, **options).maxima, expected)


@pytest.mark.parametrize("method", ["poisson", "negative-binomial", "normal"])
def test_maxima_of_large_counts_follow_students_t(rng, method):
    """Independent genes with one contrast each: the largest of 530 |t|, or |z|."""
    counts = rng.poisson(
        1e4 * rng.gamma(400, 1 / 400, (530, 12)) if "-" in method else 1e4, (530, 12)
    )
    test = simultaneous_test(
        counts, np.arange(12) % 2, contrasts="x1", method=method, replicates=250
    )
    law = stats.norm() if method == "normal" else stats.t(10)
    assert stats.kstest((2 * law.cdf(test.maxima) - 1) ** 530, "uniform").pvalue > 0.01


def test_bad_genes_get_a_status_and_no_say(engine, counts):
    bad = np.tile(counts[1], (6, 1))
    bad[0], bad[1, :4], bad[2, 0], bad[3, 0], bad[4, 4:], bad[5, 0] = 0, 0, -2, 3.5, np.nan, np.nan
    with pytest.warns(UserWarning, match="2 genes have negative or fractional"):
        test = simultaneous_test(np.vstack([counts, bad[:5]]), DESIGN, engine=engine, **OPTIONS)
    names = ["INFINITE", "INFINITE", "INVALID", "INVALID", "TOO_FEW"]
    assert [Status(code).name for code in test.status[8:]] == names
    assert np.isnan(test.pvalue[8:]).all() and np.isnan(test.estimate[8:]).all()
    np.testing.assert_allclose(
        test.maxima, simultaneous_test(counts, DESIGN, **OPTIONS).maxima, rtol=1e-6
    )
    assert simultaneous_test(bad[5], DESIGN, **OPTIONS).count == 11
    assert np.isnan(simultaneous_test(bad[:2], DESIGN, **OPTIONS).critical_value)
    with pytest.raises(ValueError, match="give raw counts"):
        simultaneous_test(counts / 1.7, DESIGN, **OPTIONS)


def test_warns_only_when_poisson_draws_do_not_fit(rng):
    wide = rng.poisson(200 * rng.gamma(10, 0.1, (50, 12)))
    with pytest.warns(UserWarning, match="Poisson draws do not fit"):
        simultaneous_test(wide, DESIGN, **OPTIONS | {"offset": None})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        simultaneous_test(rng.poisson(3, (500, 12)), DESIGN, **OPTIONS | {"offset": None})
        floored = simultaneous_test(
            np.vstack([wide, np.full(12, 9)]),
            DESIGN,
            contrasts="x1",
            replicates=19,
            method="negative-binomial",
            min_dispersion=1,
        )
    assert floored.se[-1] == pytest.approx(np.sqrt(2 / 36))


def test_samples_are_joined_by_name(counts):
    frame = pd.DataFrame(counts, columns=SAMPLES.index, index=list("ABCDEFGH"))
    options = OPTIONS | {"contrasts": all_pairs("dose")}
    expected = simultaneous_test(counts, DESIGN, **OPTIONS)
    for samples in (SAMPLES[::-1], SAMPLES[::-1].reset_index()):
        test = simultaneous_test(frame, "~ dose + batch", data=samples, **options)
        np.testing.assert_allclose(test.statistic, expected.statistic, rtol=1e-6)
    assert test.to_pandas().gene[3] == "B" and "2 of 24 tests" in test.summary()
    assert len(test.plot().axes) == 2
    with pytest.raises(ValueError, match="not the samples of y"):
        simultaneous_test(frame, "~ dose", data=samples, contrasts=all_pairs(samples.dose))
    with pytest.raises(ValueError, match="no row for s3"):
        simultaneous_test(frame, "~ dose", data=SAMPLES.drop("s3"), **options)


def test_pairs_do_not_depend_on_the_coding(counts):
    dummies = pd.get_dummies(SAMPLES.dose, dtype=float).to_numpy()
    summed = np.column_stack([dummies[:, :2] - dummies[:, 2:], DESIGN[:, 2]])
    test = simultaneous_test(
        counts, summed, **OPTIONS | {"contrasts": all_pairs(SAMPLES.dose, control="c")}
    )
    assert test.contrasts == ("a - c", "b - c")
    np.testing.assert_allclose(
        test.estimate, -simultaneous_test(counts, DESIGN, **OPTIONS).estimate[:, 1:], atol=1e-8
    )


def test_library_sizes():
    counts = np.outer([10, 20, 30, 0, 40.0], [1, 2, 4])
    counts[0, 0] = 1e6
    np.testing.assert_array_equal(library_sizes(counts), counts.sum(axis=0))
    sizes = library_sizes(counts.T, method="median-ratio", axis=0)
    np.testing.assert_allclose(sizes / sizes[0], [1, 2, 4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrasts": [0, 1]}, r"\(k, 4\)"),
        ({"contrasts": [0, 0, 0, 0]}, "not all 0"),
        ({"contrasts": "dose"}, "no term 'dose'"),
        ({"contrasts": all_pairs(np.arange(12) % 5)}, "cannot tell the levels"),
        ({"replicates": 10}, "at least 19 replicates"),
        ({"min_dispersion": 1}, "needs the negative-binomial"),
        ({"X": np.eye(12)[:, 1:]}, "needs replicate samples"),
        ({"X": DESIGN[:, [0, 1, 1]]}, "x3 is constant, or a combination"),
    ],
)
def test_wrong_arguments(counts, options, message):
    with pytest.raises(ValueError, match=message):
        simultaneous_test(counts, **{"X": DESIGN} | OPTIONS | options)
