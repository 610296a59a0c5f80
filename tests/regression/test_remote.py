"""Fill values that nobody declared."""

from functools import partial

import numpy as np
import pytest

from gpukit import Status
from gpukit.regression import fit_line, fit_lts, fit_m, fit_mm
from gpukit.resampling import prediction_error

X, NOISE = np.random.default_rng(1).normal(size=(2, 40))
Y = 1 + 2 * X + NOISE / 2
MM, LTS = partial(fit_mm, starts=30), partial(fit_lts, starts=30)


def with_first(values, first):
    return np.r_[first, values[np.size(first) :]]


@pytest.mark.parametrize("fit", [MM, LTS, partial(fit_line, direction="orthogonal")])
@pytest.mark.parametrize(("dtype", "fill"), [("f4", -9999), ("f8", [9.97e36] * 8)])
def test_a_remote_row_is_an_outlier_like_any_other(fit, dtype, fill):
    found = fit(Y.astype(dtype), with_first(X, fill))
    expected = fit(with_first(Y, np.full(np.size(fill), 99)), X)
    assert found.status == Status.OK and found.count == 40
    np.testing.assert_allclose([found.coef, found.se], [expected.coef, expected.se], rtol=2e-3)


def test_a_remote_row_on_the_line_is_used_and_neighbours_are_left_alone(engine):
    x = np.stack([with_first(X, 1e7), with_first(X, 1e7), X])
    found = MM(np.stack([with_first(Y, 2e7), Y, Y]), x[..., None], engine=engine)
    assert found.se[0, 1] < 1e-6 and 1.8 < found.coef[1, 1] < 2.2
    np.testing.assert_allclose(found.coef[2], MM(Y, X).coef, rtol=1e-7)


def test_folds_reject_remote_rows_too():
    found = prediction_error(MM(Y, with_first(X, 1e9)), folds=3)
    assert np.abs(found.prediction - Y)[1:].max() < 2


@pytest.mark.parametrize("fit", [MM, LTS, partial(fit_m, loss="bisquare", c="auto")])
def test_the_lowest_float32_is_an_outlier(fit):
    found, expected = (fit(with_first(Y, v).astype("f4"), X) for v in (-3.4e38, -99))
    assert found.status == Status.OK
    np.testing.assert_allclose([found.coef, found.se], [expected.coef, expected.se], rtol=1e-3)


@pytest.mark.parametrize("fit", [MM, partial(fit_line, direction="orthogonal")])
def test_gradients_are_those_of_a_plain_outlier(fit):
    torch, gradients = pytest.importorskip("torch"), []
    for y, x in ((Y, with_first(X, 1e12)), (with_first(Y, 99), X)):
        tensors = [torch.tensor(values, requires_grad=True) for values in (y, x)]
        gradients.append(torch.stack(torch.autograd.grad(fit(*tensors).coef[1], tensors)))
    np.testing.assert_allclose(*gradients, atol=1e-6)
