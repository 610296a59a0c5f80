import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import expit

from gpukit import Status
from gpukit._arrays import to_host
from gpukit.landcover import fit_cover, fit_sequential_logit
from gpukit.resampling import bootstrap

NAMES = np.array(["woody", "sparse", "bare"])
TRUE = np.array([-0.5, 1.5, -1.0, 0.3, 1.0, 0.5])
FITS = {
    "classes": lambda *a, **k: fit_sequential_logit(*a, breaks=(60, 30), **k),
    "weighted": fit_cover,
    "two-stage": lambda *a, **k: fit_cover(*a, method="two-stage", heavy=75, **k),
}


def chances(coef, x):
    woody, sparse = np.exp(coef.reshape(2, 3) @ sm.add_constant(x).T)
    return (
        np.stack([woody * (1 + sparse), sparse, 1 + 0 * woody], 1)
        / ((1 + woody) * (1 + sparse))[:, None]
    )


def draw_classes(rng, x, *batch):
    return (rng.random((*batch, len(x), 1)) > chances(TRUE, x).cumsum(axis=1)[:, :2]).sum(axis=-1)


def draw_cover(rng, *batch, sites=200):
    x = rng.uniform(-1, 1, (sites, 2))
    mean = 0.5 + x @ [0.3, -0.15]
    return 100 * rng.beta(8 * mean, 8 * (1 - mean), (*batch, sites)), x


def weighted_peer(y, x):
    design = sm.add_constant(x)
    first = sm.OLS(y, design).fit().fittedvalues.clip(5, 95)
    return sm.WLS(y, design, 2500 / (first * (100 - first))).fit(cov_type="HC3")


def test_the_stages_maximise_the_joint_likelihood(rng, engine):
    x = rng.normal(size=(300, 2))
    y = draw_classes(rng, x)
    fit = fit_sequential_logit(NAMES[y], x, penalty=0, engine=engine)
    best = optimize.minimize(lambda b: -np.log(chances(b, x)[range(300), y]).sum(), np.zeros(6))
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-4)
    assert fit.deviance == pytest.approx(2 * best.fun)
    np.testing.assert_allclose(fit.predict(), chances(fit.coef, x))
    peers = [sm.Logit(y[y >= k] == k, sm.add_constant(x[y >= k])).fit(disp=0) for k in (0, 1)]
    np.testing.assert_allclose(fit.se, np.concatenate([peer.bse for peer in peers]), rtol=1e-6)
    assert fit.terms[3] == "sparse: intercept" and not fit.cov[:3, 3:].any()


@pytest.mark.parametrize("width", [np.float32, np.float64])
def test_perfect_separation(rng, engine, width):
    x = rng.normal(size=(150, 3)).astype(width)
    y = ((x[:, 0] < 0.5) * 1 + (x[:, 0] < -0.5)).astype(width)
    fit = fit_sequential_logit(y, x, classes=NAMES, engine=engine)
    assert fit.status == Status.OK and np.isfinite(fit.se).all()
    clear = np.abs(np.abs(x[:, 0]) - 0.5) > 0.05  # a finite slope blurs the very edge
    np.testing.assert_array_equal(fit.predict().argmax(axis=1)[clear], y[clear])
    score = sm.add_constant(x).T @ ((y == 0) - fit.predict()[:, 0])
    np.testing.assert_allclose(score, 0.01 * fit.coef[:4] * [0, *x.var(axis=0)], atol=1e-3)
    np.testing.assert_allclose(fit.predict(1e6 * x).sum(axis=1), 1, rtol=1e-6)
    assert fit_sequential_logit(y, x, penalty=0, engine=engine).status == Status.INFINITE


def test_intervals_cover(rng):
    x = rng.normal(size=(300, 2))
    y, sites = draw_cover(rng, 1000)
    fits = fit_sequential_logit(draw_classes(rng, x, 1000), x), fit_cover(y, sites)
    for fit, truth in zip(fits, (TRUE, [50, 30, -15]), strict=True):
        low, high = np.moveaxis(fit.conf_int(), -1, 0)
        np.testing.assert_allclose(((low < truth) & (truth < high)).mean(axis=0), 0.95, atol=0.025)


def test_every_way_to_give_classes_agrees(rng):
    x = rng.normal(size=(80, 2))
    y = draw_classes(rng, x)
    expected = fit_sequential_logit(y[1:], x[1:]).coef
    table = pd.DataFrame({"kind": [None, *NAMES[y[1:]]], "a": x[:, 0], "b": x[:, 1]})
    ordered = pd.Series(pd.Categorical.from_codes([-1, *y[1:]], list("zyx"), ordered=True))
    first = np.arange(80) == 0
    for fit in (
        fit_sequential_logit("kind ~ a + b", data=table),
        fit_sequential_logit(ordered, table[["a", "b"]]),
        fit_sequential_logit(np.ma.array(NAMES[y], mask=first), x),
        fit_sequential_logit(xr.DataArray(NAMES[y], dims="site"), x, weights=~first),
        fit_sequential_logit(np.where(first, np.inf, 7 - y), x, classes=[7, 6, 5]),
        fit_sequential_logit(np.where(first, np.nan, np.take([20, 1, 0.9], y)), x, breaks=(20, 1)),
    ):
        np.testing.assert_allclose(fit.coef, expected, rtol=1e-6)
        assert fit.count == 79
    assert table.kind[1] in NAMES


def test_weighted_cover_equals_statsmodels(rng, engine):
    y, x = draw_cover(rng)
    fit, peer = fit_cover(y, x, engine=engine), weighted_peer(y, x)
    np.testing.assert_allclose(fit.coef, peer.params)
    np.testing.assert_allclose(fit.cov, peer.cov_params())
    assert fit.scale == pytest.approx(peer.scale**0.5)
    error = np.mean((y - peer.fittedvalues.clip(0, 100)) ** 2)
    assert (fit.rmse, fit.r_squared) == pytest.approx((error**0.5, 1 - error / y.var()))


def test_the_bootstrap_agrees_with_the_sandwich(rng):
    fit = fit_cover(*draw_cover(rng))
    np.testing.assert_allclose(bootstrap(fit, replicates=500).se, fit.se, rtol=0.15)


def test_two_stages_equal_statsmodels(rng, engine):
    y, x = draw_cover(rng)
    heavy, design = y >= 80, sm.add_constant(x)
    fit = fit_cover(y, x, method="two-stage", heavy=80, penalty=0, engine=engine)
    logit, line = sm.Logit(heavy, design).fit(disp=0), weighted_peer(y[~heavy], x[~heavy])
    level = sm.OLS(y[heavy], np.ones(heavy.sum())).fit()
    np.testing.assert_allclose(fit.coef, np.r_[logit.params, line.params, level.params], rtol=1e-6)
    np.testing.assert_allclose(fit.se, np.r_[logit.bse, line.bse, level.bse], rtol=1e-6)
    chance = expit(design @ logit.params)
    expected = chance * level.params + (1 - chance) * line.predict(design).clip(0, 80)
    np.testing.assert_allclose(fit.predict(), expected, rtol=1e-6)


@settings(max_examples=10)
@given(st.sampled_from(list(FITS)), st.floats(-6, 6), st.floats(-1000, 1000))
def test_predictions_ignore_units_and_stay_in_range(name, power, shift):
    y, x = draw_cover(np.random.default_rng(0))
    fit = FITS[name](y, 10**power * (x + shift))
    np.testing.assert_allclose(fit.predict(), FITS[name](y, x).predict(), atol=1e-5)
    far = fit.predict(10**power * (1e4 * x + shift))
    assert far.min() >= 0 and far.max() <= 100


@pytest.mark.parametrize("name", FITS)
def test_bad_series_get_a_status_and_leave_the_others(rng, name):
    y, x = draw_cover(rng, 5)
    y[0, ::3], y[1, 5], y[2], y[3] = np.nan, -9999, np.nan, 40
    fit = FITS[name](y, x)
    flat = Status.EXACT_FIT if name == "weighted" else Status.INFINITE
    assert fit.status.tolist() == [Status.OK, Status.INVALID, Status.TOO_FEW, flat, Status.OK]
    assert np.isnan(fit.predict()[1:3]).all() and "5 series" in fit.summary()
    known = ~np.isnan(y[0])
    np.testing.assert_allclose(fit.se[0], FITS[name](y[0, known], x[known]).se, rtol=1e-6)
    np.testing.assert_allclose(fit.coef[4], FITS[name](y[4], x).coef, rtol=1e-6)
    assert fit.plot(2).get_suptitle().endswith("TOO_FEW")


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("library", ["float32", "torch", "array_api_strict", "dask.array"])
def test_results_are_like_their_input(rng, name, library):
    xp = np if library == "float32" else pytest.importorskip(library)
    options = {"dtype": np.float32} if library == "float32" else {}
    options |= {"device": xp.Device("device1")} if library == "array_api_strict" else {}
    (y, x), image = draw_cover(rng, 2), rng.uniform(-1, 1, (2, 4, 5))
    like = xp.asarray(y, **options)
    fit, expected = FITS[name](like, x), FITS[name](y, x)
    pairs = [
        (fit.se, expected.se),
        (fit.predict(), expected.predict()),
        (
            fit.predict_image(xp.asarray(image, **options), index=1),
            expected.predict_image(image, index=1),
        ),
    ]
    for found, wanted in pairs:
        assert type(found) is type(like) and found.dtype == like.dtype
        np.testing.assert_allclose(to_host(found), wanted, rtol=1e-3, atol=1e-4)


def test_images_are_matched_by_band_name(rng, engine):
    y, x = draw_cover(rng)
    table = pd.DataFrame({"cover": y, "red": x[:, 0], "nir": x[:, 1], "r": 0})
    values = rng.uniform(-1, 1, (2, 3, 40, 30))
    values[0], values[1, 2, 3, 4] = np.nan, np.inf
    image = xr.DataArray(values, {"band": ["nir", "blue", "red"]}, ("time", "band", "y", "x"))
    pixels = pd.DataFrame({"red": values[:, 2].ravel(), "nir": values[:, 0].ravel()})
    for fit in (fit_cover("cover ~ red * nir", data=table), fit_cover(y, table[["red", "nir"]])):
        for given_as in (image, image.transpose(..., "band"), image.to_dataset("band")):
            found = fit.predict_image(given_as, memory="100kB", engine=engine)
            assert found.dims == ("time", "y", "x") and found[1].isnull().sum() == 1
            np.testing.assert_allclose(found.values.ravel(), fit.predict(pixels))
        with pytest.raises(ValueError, match="red"):
            fit.predict_image(image.assign_coords(band=["nir", "blue", "Red"])[:, ::2])
    classes = FITS["classes"]("cover ~ red + nir", data=table).predict_image(image)
    assert classes.dims == ("time", "class", "y", "x") and list(classes["class"]) == list(NAMES)


def test_the_command_fits_both(rng, succeeds):
    y, x = draw_cover(rng)
    table = pd.DataFrame({"cover": y, "a": x[:, 0], "zone": np.arange(200) % 2})
    table.to_csv("sites.csv")
    words = ("sites.csv", "cover ~ a", "--json", "--by", "zone", "--set")
    for method, setting, expected in (
        ("sequential-logit", "breaks=60,30", FITS["classes"](y[::2], x[::2, 0])),
        ("cover", "method=two-stage", fit_cover(y[::2], x[::2, 0], method="two-stage")),
    ):
        found = json.loads(succeeds("fit", method, *words, setting))["fits"][0]
        np.testing.assert_allclose(found["coef"], expected.coef, rtol=1e-6)
        assert found["terms"] == [term.replace("x1", "a") for term in expected.terms]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fit_sequential_logit(["a"] * 6, x), "2 to 100 different classes"),
        (lambda x: fit_sequential_logit(list("abcabc"), x, classes=["a", "b"]), "holds 'c'"),
        (lambda x: fit_sequential_logit(x, x, classes=NAMES), "class codes .* got 3"),
        (lambda x: fit_sequential_logit(x / 7, x), "give breaks"),
        (lambda x: fit_sequential_logit(x, x, breaks=(1, 20)), "falling"),
        (lambda x: fit_sequential_logit(x, x, breaks=2, classes=NAMES), "make 2 classes"),
        (lambda x: fit_cover(30 * x, x), "from 0 to 100; got 120"),
        (lambda x: fit_cover(x, x, method="forest"), "method must be one of"),
        (lambda x: fit_cover(x, x).predict_image(np.ones((2, 3, 3))), "the 1 bands"),
        (lambda x: fit_cover([x, x], x).predict_image(np.ones((1, 3, 3))), "index must pick"),
        (lambda x: fit_cover("y ~ x", data={"y": x, "x": x}).predict_image([[[1]]]), "named bands"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.arange(6.0))


def test_rounded_cover_is_not_taken_for_classes():
    with pytest.raises(ValueError, match="give breaks"):
        fit_sequential_logit(np.arange(120) % 60, np.arange(120.0))
