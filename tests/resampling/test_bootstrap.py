import tracemalloc
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import gpukit
from cpu_fallback.draws import Draw, draws
from gpukit import Status
from gpukit.regression import fit_line, fit_lts, fit_m, fit_mm
from gpukit.resampling import bootstrap

GROUPS = np.repeat(np.arange(20), [2, 4] * 10)
SCHEMES = {name: {} for name in ("pairs", "residual", "multiplier", "block", "parametric")}
SCHEMES["cluster"] = {"groups": GROUPS}
least_squares = partial(fit_m, c=1e6)


def simulate(rng, series=2, length=60):
    x = rng.normal(size=length)
    y = 1 + 2 * x + rng.normal(size=(series, length))
    y[:, 7] = np.nan
    return y, x


def test_draws_have_their_distributions():
    def sample(kind, size=200, run=1):
        return draws(np.arange(300), np.zeros(1), kind=kind, size=size, run=run, seed=1, stream=4)

    assert stats.kstest(sample(Draw.UNIFORM).ravel(), "uniform").pvalue > 0.01
    assert stats.kstest(sample(Draw.EXPONENTIAL).ravel(), "expon").pvalue > 0.01
    for kind in (Draw.POISSON, Draw.COUNTS):
        shares = np.bincount(sample(kind).astype(int).ravel())[:5] / 60_000
        np.testing.assert_allclose(shares, stats.poisson.pmf(range(5), 1), atol=0.006)
    assert (sample(Draw.COUNTS, 31, run=7).sum(axis=1) == 31).all()
    assert (sample(Draw.COUNTS, 31, run=31) == 1).all()


@pytest.mark.parametrize("estimator", [fit_m, partial(fit_mm, starts=100)], ids=["m", "mm"])
@pytest.mark.parametrize("scheme", ["pairs", "cluster"])
def test_a_replicate_is_the_fit_to_its_rows(estimator, scheme, rng):
    (y, x), weights = simulate(rng), rng.uniform(1, 4, 60)
    found = bootstrap(
        estimator(y, x, weights=weights), scheme=scheme, replicates=3, **SCHEMES[scheme]
    )
    unit = GROUPS if scheme == "cluster" else np.arange(60)
    options = {"kind": Draw.COUNTS, "size": unit.max() + 1, "run": 1, "seed": 0, "stream": 4}
    for k, counts in enumerate(draws(np.arange(3), np.zeros(1), **options).astype(int)):
        rows = np.repeat(np.arange(60), counts[unit])
        expected = estimator(y[:, rows], x[rows], weights=weights[rows]).coef
        np.testing.assert_allclose(found.draws[:, k], expected, atol=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_draws_depend_on_neither_engine_nor_blocks_nor_neighbours(scheme, engine, rng):
    y, x = simulate(rng)
    run = partial(bootstrap, scheme=scheme, replicates=12, **SCHEMES[scheme])
    found, expected = run(fit_m(y, x), engine=engine, memory="150kB"), run(fit_m(y[1], x))
    assert found.engine == engine
    np.testing.assert_allclose(found.draws[1], expected.draws, atol=1e-6)
    bounds = found.conf_int(0.5, method="bca")[1]
    np.testing.assert_allclose(bounds, expected.conf_int(0.5, method="bca"), atol=1e-6)
    assert not np.allclose(run(fit_m(y[1], x), seed=1).draws, expected.draws)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_errors_match_the_spread_over_samples(scheme, rng):
    y, x = simulate(rng, series=150)
    fit = fit_m(y, x)
    found = bootstrap(fit, scheme=scheme, replicates=100, **SCHEMES[scheme])
    np.testing.assert_allclose(found.se.mean(axis=0), fit.se.mean(axis=0), rtol=0.2)
    low, high = found.conf_int()[:, 1].T
    assert np.mean((low < 2) & (high > 2)) > 0.88


@pytest.mark.parametrize(
    ("estimator", "scheme"),
    [
        (partial(fit_lts, starts=20), "multiplier"),
        (partial(fit_m, c="auto", mallows=True), "pairs"),
        (partial(fit_line, direction="rma", method="huber"), "pairs"),
        (partial(fit_line, direction="inverse", method="huber"), "block"),
        (partial(fit_mm, starts=20), "residual"),
    ],
)
def test_other_estimators(estimator, scheme, rng):
    fit = estimator(*simulate(rng, series=4, length=150))
    found = bootstrap(fit, scheme=scheme, replicates=80)
    np.testing.assert_allclose(found.se.mean(axis=0), fit.se.mean(axis=0), rtol=0.35)


def test_clusters_and_blocks_see_dependence(rng):
    time = np.arange(400.0)
    y = signal.lfilter([1], [1, -0.6], rng.normal(size=(40, 400)))
    fit = gpukit.trend(y.T[shuffled := rng.permutation(400)], time[shuffled])
    error = {
        scheme: bootstrap(fit, scheme=scheme, replicates=60, **options).se[:, 1].mean()
        for scheme, options in (
            ("pairs", {}),
            ("block", {"block_length": 20}),
            ("cluster", {"groups": shuffled // 20}),
            ("multiplier", {"groups": shuffled // 20}),
        )
    }
    truth = 1 / (1 - 0.6) / np.sqrt(400 * time.var())
    assert error.pop("pairs") < 0.6 * truth
    np.testing.assert_allclose(list(error.values()), truth, rtol=0.2)


@pytest.mark.parametrize("method", ["percentile", "bca"])
def test_intervals_match_scipy(method, rng):
    y = rng.lognormal(size=30)
    ours = bootstrap(least_squares(y, np.empty((30, 0))), replicates=20_000).conf_int(method=method)
    peer = stats.bootstrap([y], np.mean, n_resamples=20_000, method=method, random_state=rng)
    np.testing.assert_allclose(ours[0], peer.confidence_interval, atol=0.1 * peer.standard_error)


def test_failed_series_and_replicates(rng):
    y, x = simulate(rng, series=4)
    y[1], y[2], y[3, 3:] = np.nan, x, np.nan
    found = bootstrap(fit_m(y, x), replicates=200)
    assert found.status.tolist() == [Status.OK, Status.TOO_FEW, Status.EXACT_FIT, Status.TOO_FEW]
    assert np.isnan(found.se[1:]).all() and np.isnan(found.conf_int(method="bca")[1:]).all()
    assert found.count[0] == 200 and found.count[3] < 100 and "TOO_FEW 2" in found.summary()


def test_memory_does_not_grow_with_replicates_times_n(rng):
    fit = fit_m(*simulate(rng, series=1, length=2000))
    tracemalloc.start()
    bootstrap(fit, replicates=1000, memory="4MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6 < 1000 * 2000 * 8


def test_labelled_lazy_and_other_libraries(rng):
    xp, torch, _ = map(pytest.importorskip, ("array_api_strict", "torch", "dask"))
    y, x = simulate(rng)
    cube = xr.DataArray(y, dims=("site", "time")).chunk(site=1)
    away = [xp.asarray(array, device=xp.Device("device1")) for array in (y, x)]
    for estimator, scheme in ((fit_m, "residual"), (partial(fit_lts, starts=9), "multiplier")):
        lazy, strict, tensor, expected = (
            bootstrap(estimator(*data), scheme=scheme, replicates=9).conf_int(method="bca")
            for data in ((cube, x), away, (torch.tensor(y), x), (y, x))
        )
        assert lazy.chunks and lazy.dims == ("site", "term", "bound")
        for found in (lazy, strict._array, tensor.numpy()):
            np.testing.assert_allclose(found, expected, atol=1e-6)


def test_summary_and_plot(rng):
    y, x = simulate(rng)
    found = bootstrap(fit_m(y[0], x), replicates=50)
    assert "50 of 50 replicates" in found.summary() and len(found.plot().axes) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "wild"}, "scheme must be one of"),
        ({"scheme": "cluster"}, "needs groups"),
        ({"scheme": "cluster", "groups": np.zeros(60)}, "at least 2 groups"),
        ({"groups": GROUPS}, "groups needs scheme"),
        ({"scheme": "block", "block_length": 31}, "at most 30"),
        ({"scheme": "residual"}, "no residuals to swap"),
        ({"scheme": "parametric"}, "no model to draw from"),
        ({"replicates": 10**7}, "the limit is 8 GB"),
    ],
)
def test_wrong_options(options, message, rng):
    fit = fit_line(*simulate(rng, series=60), direction="rma", method="huber")
    with pytest.raises(ValueError, match=message):
        bootstrap(fit, **{"replicates": 2} | options)


def test_errors_follow_small_units_in_float32(rng):
    y, x = rng.normal(size=(2, 40)).astype("f4")
    small, plain = (bootstrap(fit_m(y * unit, x), replicates=20).se for unit in (2.0**-80, 1))
    assert small.dtype == np.float32
    np.testing.assert_allclose(small * 2.0**80, plain, rtol=1e-3)
