from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr

from gpukit import Status
from gpukit.regression import fit_line, fit_lts, fit_m
from gpukit.resampling import prediction_error

least_squares = partial(fit_m, c=1e6)


class Outsider:
    """Least squares behind scikit-learn's interface."""

    def fit(self, X, y):
        self.coef = np.linalg.lstsq(sm.add_constant(X), y)[0]

    def predict(self, X):
        return self.coef[0] + X @ self.coef[1:]


@pytest.fixture
def sample(rng):
    x = rng.normal(size=(40, 2))
    y = x.sum(axis=1) + rng.normal(size=(2, 40))
    y[0, 3], x[5, 0] = np.nan, np.nan
    return y, x


def test_the_jackknife_is_press(sample, engine):
    y, x = sample
    found = prediction_error(least_squares(y, x), scheme="jackknife", loss="squared", engine=engine)
    peer = sm.OLS(y[0], sm.add_constant(x), missing="drop").fit()
    np.testing.assert_allclose(found.error[0], np.mean(peer.get_influence().resid_press ** 2))
    apparent = prediction_error(least_squares(y, x), scheme="apparent", engine=engine)
    np.testing.assert_allclose(apparent.error[0], np.abs(peer.resid).mean())
    assert found.count.tolist() == [38, 39]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "apparent"},
        {"scheme": "jackknife", "groups": np.arange(40) // 7},
        {"seed": 3},
    ],
)
def test_another_librarys_model_gets_the_same_folds(sample, options):
    model = Outsider()
    ours = prediction_error(least_squares(*sample), **options, memory="100kB")
    theirs = prediction_error(model, *sample, **options)
    np.testing.assert_allclose(ours.prediction, theirs.prediction)
    np.testing.assert_allclose([ours.error, ours.se], [theirs.error, theirs.se])
    assert not hasattr(model, "coef")


def test_folds_are_even_and_keep_groups_together(sample):
    fit = fit_m(*sample)
    assert np.bincount(prediction_error(fit).fold).tolist() == [4] * 10
    fold = prediction_error(fit, folds=4, groups=np.repeat(list("abcdefgh"), 5)).fold
    assert np.ptp(fold.reshape(8, 5), axis=1).max() == 0 and np.bincount(fold).tolist() == [10] * 4


def test_a_fold_that_cannot_be_fitted_is_no_answer(rng):
    table = {"y": rng.normal(size=20), "site": ["a"] * 19 + ["b"]}
    found = prediction_error(fit_m("y ~ site", data=table))
    assert np.isnan(found.error) and found.status == Status.TOO_FEW and "TOO_FEW" in found.summary()


def test_labelled_and_lazy(sample):
    pytest.importorskip("dask")
    y, x = sample
    found = prediction_error(fit_m(xr.DataArray(y, dims=("site", "time")).chunk(site=1), x))
    assert found.error.chunks and found.error.dims == ("site",)
    np.testing.assert_allclose(found.error, prediction_error(fit_m(y, x)).error)


def test_wrong_arguments(sample, rng):
    with pytest.raises(TypeError, match="have fit and predict"):
        prediction_error(fit_m, *sample)
    with pytest.raises(TypeError, match="brings its own data"):
        prediction_error(fit_m(*sample), *sample)
    with pytest.raises(ValueError, match="folds must be at most 40"):
        prediction_error(fit_m(*sample), folds=41)
    with pytest.raises(ValueError, match="the limit is 10,000"):
        prediction_error(fit_m(*rng.normal(size=(2, 10_001))), scheme="jackknife")


def test_folds_trim_the_same_share_as_the_fit(rng):
    x, noise = rng.normal(size=(2, 60))
    y = np.r_[x + noise / 10 + 30 * (np.arange(60) < 12), [np.nan] * 20]
    fit = fit_lts(y, np.r_[x, x[:20]], h=44, reweight=False, starts=20)
    assert np.abs(prediction_error(fit, folds=8).prediction[12:60] - x[12:]).max() < 0.3


def test_an_inverse_line_is_refitted_on_each_fold(rng):
    x, noise = rng.normal(size=(2, 30))
    y, line = x + noise / 4, partial(fit_line, direction="inverse", method="huber")
    found = prediction_error(line(y, x), folds=3)
    out = found.fold == 0
    np.testing.assert_allclose(found.prediction[out], line(y[~out], x[~out]).predict(x[out]))
    with pytest.raises(TypeError, match=r"an instance, such as dict\(\)"):
        prediction_error(dict, y, x)
