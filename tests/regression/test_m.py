import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from gpukit import Status
from gpukit.regression import fit_m

NORMS = {"huber": sm.robust.norms.HuberT(), "bisquare": sm.robust.norms.TukeyBiweight()}
losses, seeds = st.sampled_from(list(NORMS)), st.integers(0, 2**32)


def simulate(seed, series=6, length=40, columns=2, shared=True):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(length, columns) if shared else (series, length, columns))
    y = x.sum(-1) + rng.standard_t(3, (series, length))
    y[rng.random(y.shape) < 0.15] = np.nan
    return y, x


def test_stackloss_matches_r(engine):
    """MASS::rlm(stack.loss ~ ., stackloss), which stops at a tolerance of 1e-4."""
    table = sm.datasets.stackloss.load()
    fit = fit_m(table.endog, table.exog, engine=engine)
    np.testing.assert_allclose(fit.coef, [-41.026485, 0.829386, 0.926059, -0.127846], atol=2e-5)
    assert fit.terms == ("intercept", "AIRFLOW", "WATERTEMP", "ACIDCONC")


@pytest.mark.parametrize("loss", NORMS)
@pytest.mark.parametrize(
    ("length", "columns", "shared"),
    [(40, 1, True), (60, 3, False), (150, 11, True), (1500, 2, True)],
)
def test_matches_statsmodels(engine, loss, length, columns, shared):
    y, x = simulate(1, 5, length, columns, shared)
    fit = fit_m(y, x, loss=loss, engine=engine)
    for k, present in enumerate(np.isfinite(y)):
        design = sm.add_constant((x if shared else x[k])[present])
        peer = sm.RLM(y[k, present], design, NORMS[loss]).fit(conv="coefs", tol=1e-12, maxiter=500)
        np.testing.assert_allclose(fit.coef[k], peer.params, atol=1e-7)
        np.testing.assert_allclose(fit.cov[k], peer.bcov_scaled, atol=1e-7)
        np.testing.assert_allclose(fit.scale[k], peer.scale, atol=1e-7)
        assert fit.count[k] == present.sum()


@pytest.mark.parametrize("loss", NORMS)
@pytest.mark.parametrize(("length", "columns"), [(3, 1), (12, 1), (20, 3), (100, 1)])
def test_intervals_cover(loss, length, columns, rng):
    fit = fit_m(rng.normal(size=(5000, length)), rng.normal(size=(length, columns)), loss=loss)
    low, high = fit.conf_int()[:, 1].T
    assert 0.935 < np.mean((low < 0) & (high > 0)) < 0.965


@given(seeds, losses, st.floats(-8, 8), st.floats(-8, 8), st.floats(-1e4, 1e4))
def test_results_follow_the_units(seed, loss, y_power, x_power, shift):
    y, x = simulate(seed)
    a, b = 10**y_power, 10**x_power
    fit, moved = fit_m(y, x, loss=loss), fit_m(a * (y + shift), b * (x + shift), loss=loss)
    np.testing.assert_allclose(moved.coef[:, 1:] * b / a, fit.coef[:, 1:], atol=1e-6)
    np.testing.assert_allclose(moved.se[:, 1:] * b / a, fit.se[:, 1:], rtol=1e-6)
    np.testing.assert_allclose(moved.predict() / a - shift, fit.predict(), atol=1e-5)


@given(seeds, losses, st.booleans())
def test_batch_equals_loop_and_engines_agree(seed, loss, shared):
    y, x = simulate(seed, shared=shared)
    batch = fit_m(y, x, loss=loss)
    np.testing.assert_allclose(fit_m(y, x, loss=loss, engine="numpy").coef, batch.coef, atol=1e-8)
    for k, present in enumerate(np.isfinite(y)):
        alone = fit_m(y[k, present], (x if shared else x[k])[present], loss=loss)
        np.testing.assert_allclose(alone.coef, batch.coef[k], atol=1e-8)
        np.testing.assert_allclose(alone.se, batch.se[k], atol=1e-8)


def test_scale_does_not_change_the_iterations(engine):
    y, x = simulate(2, 1, 1000, 9)
    fits = [fit_m(y * factor, x, engine=engine) for factor in (1e-6, 1, 1e6)]
    assert fits[0].iterations == fits[1].iterations == fits[2].iterations
    np.testing.assert_allclose(fits[0].coef * 1e12, fits[2].coef, rtol=1e-9)


@pytest.mark.parametrize("width", ["float32", "float64"])
def test_exact_fit(engine, width):
    x = np.arange(12.0)
    fit = fit_m(np.where(x < 11, 3 * x + 1, 500).astype(width), x, loss="bisquare", engine=engine)
    np.testing.assert_allclose(fit.coef, [1, 3], atol=1e-4)
    assert fit.status == Status.EXACT_FIT and fit.scale == 0 and np.isnan(fit.se).all()
    assert fit.coef.dtype == fit.cov.dtype == width


def test_few_dates(engine, rng):
    counts = np.array([0, 3, 4, 5, 30])
    y = np.where(np.arange(30) < counts[:, None], rng.normal(size=(5, 30)), np.nan)
    x = rng.normal(size=(30, 3))
    fit = fit_m(y, x, loss="bisquare", engine=engine)
    assert fit.count.tolist() == counts.tolist()
    assert fit.status.tolist() == [Status.TOO_FEW] * 3 + [Status.NOT_ROBUST, Status.OK]
    assert np.isnan(fit.coef[:3]).all() and np.isnan(fit.se[:3]).all()
    plain = sm.OLS(y[3, :5], sm.add_constant(x[:5])).fit()
    np.testing.assert_allclose(fit.conf_int()[3], plain.conf_int())


def test_one_bad_series_leaves_the_others_alone(engine):
    y, x = simulate(3, series=9, shared=False)
    clean = fit_m(y, x, engine=engine)
    y[0], y[2], y[4, 0], x[6, :, 1] = np.inf, 0, -1.7e308, 5
    fit = fit_m(y, x, engine=engine)
    np.testing.assert_allclose(fit.coef[1::2], clean.coef[1::2], rtol=1e-14)  # BLAS rounds by batch
    assert fit.status[[0, 2, 6]].tolist() == [Status.TOO_FEW, Status.EXACT_FIT, Status.SINGULAR]
    assert fit.status[4] != Status.OK or np.allclose(fit.coef[4], clean.coef[4], atol=0.5)


@pytest.mark.parametrize("width", ["float32", "float64"])
def test_collinear_terms_are_singular(engine, width):
    y, x = simulate(4)
    x = np.column_stack([x, x @ [0.1, 0.7]]).astype(width)
    fit = fit_m(y.astype(width), x, engine=engine)
    assert (fit.status == Status.SINGULAR).all() and np.isnan(fit.coef).all()


def test_an_unfinished_fit_has_no_errors(engine):
    fit = fit_m(*simulate(5), max_iter=2, engine=engine)
    assert (fit.status == Status.NOT_CONVERGED).all() and np.isnan(fit.se).all()
    assert (fit.iterations == 2).all()


def test_every_kind_of_missing_value(engine):
    y, x = simulate(6)
    expected = fit_m(y[:, 1:], x[1:], engine=engine).coef
    x[0, 1] = np.inf
    masked = np.ma.array(np.nan_to_num(y, nan=9e9), mask=np.isnan(y))
    for variant in (y, masked, np.nan_to_num(y, nan=-np.inf), y.tolist()):
        np.testing.assert_allclose(fit_m(variant, x, engine=engine).coef, expected, atol=1e-9)


def test_shapes_strides_and_byte_orders(engine):
    y, x = simulate(7)
    expected = fit_m(y, x, engine=engine).coef
    middle = y.reshape(2, 3, 40).transpose(0, 2, 1).astype(">f8")
    np.testing.assert_allclose(fit_m(middle, x, axis=1, engine=engine).coef.reshape(6, 3), expected)
    np.testing.assert_allclose(fit_m(y[::-1, ::-1], x[::-1], engine=engine).coef[::-1], expected)
    np.testing.assert_allclose(fit_m(y[0], np.stack([x, x]), engine=engine).coef[1], expected[0])
    assert fit_m(y[:0], x, engine=engine).cov.shape == (0, 3, 3)


def test_a_very_long_float32_series(rng):
    x = rng.normal(size=1_100_000).astype("f4")
    fit = fit_m(2 * x + rng.normal(size=x.size).astype("f4"), x)
    assert fit.count == x.size and fit.coef.dtype == "f4" and abs(fit.coef[1] - 2) < 4 * fit.se[1]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"loss": "tukey"}, ValueError, "loss must be one of 'huber', 'bisquare'; got 'tukey'"),
        ({"c": -1}, ValueError, "c must be finite and above 0; got -1"),
        ({"X": np.ones((5, 2))}, ValueError, r"X must be \(40, p\).*got \(5, 2\)"),
        ({"X": np.ones((4, 40, 2))}, ValueError, "do not broadcast"),
        ({"X": None}, TypeError, "give arrays y and X"),
        ({"y": np.ones(40, complex)}, TypeError, "real numbers"),
        ({"y": ["a"] * 40}, TypeError, "real numbers"),
        ({"axis": 2}, ValueError, "axis must be at most 1; got 2"),
        ({"dim": "time"}, TypeError, "needs a DataArray"),
        ({"memory": "lots"}, ValueError, "memory must be a size"),
    ],
)
def test_wrong_arguments(change, error, message):
    with pytest.raises(error, match=message):
        fit_m(**dict(zip("yX", simulate(0), strict=True)) | change)


def test_summary_predict_and_plot():
    y, x = simulate(8)
    batch, one = fit_m(y, x), fit_m(y[0], x)
    assert "6 series: OK 6" in batch.summary() and f"{one.coef[1]:.6g}" in one.summary()
    np.testing.assert_allclose(batch.predict([[1, 2]])[:, 0], batch.coef @ [1, 1, 2])
    assert [axes.get_title() for axes in batch.plot().axes] == list(batch.terms)
    shown = sum(np.isfinite(line.get_ydata()).sum() for line in batch.plot(2).axes[0].lines[:-1])
    assert shown == batch.count[2]
    assert "TOO_FEW" in fit_m(y[0] * np.nan, x).plot().get_suptitle()
    with pytest.raises(ValueError, match="the 2 columns"):
        batch.predict([1, 2])
