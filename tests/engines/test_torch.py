import numpy as np
import pytest

import gpukit
from gpukit.regression import fit_m

torch = pytest.importorskip("torch")


def problem(rng, shared, length=15):
    x = rng.normal(size=(length, 2) if shared else (3, length, 2))
    y = x.sum(-1) + rng.standard_t(2, (3, length))
    return (torch.tensor(array, requires_grad=True) for array in (y, x))


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
@pytest.mark.parametrize("shared", [True, False])
def test_gradcheck(rng, loss, shared):
    gaps = torch.zeros(3, 15, dtype=torch.float64)
    gaps[0, 3], gaps[2, 5:] = torch.nan, torch.nan  # an even count, and a fit that is not robust

    def outputs(y, x):
        fit = fit_m(y + gaps, x, loss=loss, tol=1e-13, engine="torch")
        return fit.coef, fit.scale, fit.se, fit.cov

    assert torch.autograd.gradcheck(outputs, tuple(problem(rng, shared)), fast_mode=True)


def test_second_derivatives(rng):
    def coef(y, x):
        return fit_m(y, x, loss="bisquare", tol=1e-13).coef

    assert torch.autograd.gradgradcheck(coef, tuple(problem(rng, True)), fast_mode=True)


def test_the_graph_does_not_grow_with_the_iterations(rng):
    def nodes(tolerance):
        fit = fit_m(*problem(np.random.default_rng(0), True), tol=tolerance)
        seen, waiting = set(), [fit.coef.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [parent for parent, _ in node.next_functions]
        return int(fit.iterations.max()), len(seen)

    (few, small), (many, large) = nodes(1e-2), nodes(1e-12)
    assert many > 2 * few and small == large


def test_failed_series_pass_no_gradient_and_no_nan(rng):
    y, x = problem(rng, True)
    spoiled = torch.cat([y, torch.full((1, 15), torch.nan), torch.zeros(1, 15)])
    (with_bad,) = torch.autograd.grad(fit_m(spoiled, x).coef.nansum(), x)
    (without,) = torch.autograd.grad(fit_m(y, x).coef.sum(), x)
    torch.testing.assert_close(with_bad, without)
    fit_m(y * torch.nan, x).coef.nansum().backward()
    assert (x.grad == 0).all()


def test_trend_is_differentiable(rng):
    cube = torch.tensor(rng.normal(size=(20, 2, 2)), requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda c: gpukit.trend(c, np.arange(20) / 3, harmonics=1).slope,
        cube,
        atol=1e-3,
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("given", "returned"),
    [("float32", "float32"), ("int16", "float64"), ("bfloat16", "float32"), ("uint16", "float64")],
)
def test_tensors_in_tensors_out(rng, given, returned):
    y = torch.tensor(rng.integers(1, 200, (4, 30))).to(getattr(torch, given))
    fit = fit_m(y, torch.arange(30))
    assert fit.engine == "torch"
    assert fit.coef.dtype == fit.conf_int().dtype == fit.predict().dtype == getattr(torch, returned)
    np.testing.assert_allclose(fit.coef, fit_m(y.double().numpy(), np.arange(30)).coef, rtol=1e-3)


def test_a_tensor_design_makes_tensor_results(rng):
    y, x = problem(rng, True)
    fit_m(y.detach().numpy(), x).coef.sum().backward()
    assert x.grad.abs().sum() > 0


def test_calibrate_takes_tensors():
    pair = gpukit.datasets.scene_pair(shape=(64, 64))
    subject, reference = (torch.tensor(a).to(torch.uint16) for a in (pair.subject, pair.reference))
    found = gpukit.calibrate(subject, reference, replicates=4)
    assert found.engine == "torch" and found.invariant.dtype == torch.bool
    expected = gpukit.calibrate(pair.subject, pair.reference, replicates=0)
    np.testing.assert_allclose(found.apply(subject), expected.apply(pair.subject), atol=0.02)
