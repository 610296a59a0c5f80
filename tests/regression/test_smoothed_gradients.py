"""The smoothed losses, and gradients through them and through the fits."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

from cpu_fallback import smoothing
from gpukit._engines import choose_engine
from gpukit.regression import fit_aft, fit_quantile, fit_rank, gehan_loss, quantile_loss, rank_loss
from gpukit.regression._pair_loss import PairLoss

torch = pytest.importorskip("torch")
close = np.testing.assert_allclose
EVENT = np.arange(18) % 4 > 0
LOSSES = [partial(quantile_loss, q=0.7), rank_loss, partial(gehan_loss, event=EVENT)]


def tensors(rng):
    x = rng.normal(size=(18, 2))
    y = x.sum(axis=1) + rng.normal(size=(2, 18))
    y[0, 3] = np.nan
    return torch.tensor(y, requires_grad=True), torch.tensor(x, requires_grad=True)


def censored(y, x, **options):
    return fit_aft(y + 10, x, event=EVENT, **options)


def test_the_kink_is_the_integral():
    expected = integrate.quad(lambda z: (0.3 + 2 * z) * stats.norm.pdf(z), -0.15, np.inf)[0]
    close(smoothing.kink(np.array(0.3), np.array(2.0)), expected)


@pytest.mark.parametrize("bandwidth", [0, 0.05, None])
def test_losses_match_all_pairs(bandwidth, rng):
    residual, x, event = (
        rng.normal(size=600).round(2),
        rng.standard_t(2, 600),
        rng.random(600) < 0.6,
    )
    options = {"X": x, "cov": [[1e-4]]} if bandwidth is None else {"bandwidth": bandwidth}
    width = np.abs(x - x[:, None]) / 100 if bandwidth is None else np.full((600, 600), bandwidth)
    terms = smoothing.kink(residual - residual[:, None], width + 1e-30) * ~np.eye(600, dtype=bool)
    close(rank_loss(residual, **options), terms.sum() / (300 * 599), rtol=1e-9)
    close(gehan_loss(residual, event=event, **options), terms[event].sum() / (300 * 599), rtol=1e-9)


def test_losses_leave_out_missing_values(rng):
    residual = np.stack([rng.normal(size=18), np.full(18, np.nan)])
    for loss in LOSSES[:2]:
        found = loss(np.insert(residual, 4, np.inf, axis=1), bandwidth=0.2)
        close(found, [loss(residual[0], bandwidth=0.2), np.nan])
    with pytest.raises(TypeError, match="either bandwidth=, or both"):
        rank_loss(residual)
    with pytest.raises(ValueError, match="must match the shape of residual"):
        gehan_loss(residual, event=[1, 0], bandwidth=1)


@pytest.mark.parametrize("loss", LOSSES)
def test_losses_are_twice_differentiable(loss, rng):
    def smoothed(y, x, root):
        return loss(y, X=x, cov=root @ root.T) + loss(y, bandwidth=0.3)

    inputs = (*tensors(rng), torch.eye(2, dtype=torch.double).div(3).requires_grad_())
    assert torch.autograd.gradcheck(smoothed, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(smoothed, inputs, fast_mode=True)


@pytest.mark.parametrize("which", range(3))
def test_each_fit_minimises_its_public_loss(which, rng):
    y, x = (values.detach() for values in tensors(rng))
    fit = [partial(fit_quantile, q=0.7), fit_rank, censored][which](y, x, tol=1e-9, engine="native")
    coef, y = fit.coef.clone().requires_grad_(), (y + 10).log() if which == 2 else y
    fitted = coef[:, -2:] @ x.T + coef[:, :1] * (which < 2)
    LOSSES[which](y - fitted, X=x, cov=fit.cov).sum().backward()
    close(coef.grad, 0, atol=1e-8)


@pytest.mark.parametrize(
    "engine", ["native", pytest.param("cuda", marks=pytest.mark.gpu)], indirect=True
)
def test_closed_forms_match_autograd_of_the_loss(engine, rng):
    y, x = (values.detach() for values in tensors(rng))
    y, eye, zero = y[1], torch.eye(2, dtype=y.dtype), torch.zeros(2, dtype=y.dtype)

    def total(coef):
        return gehan_loss(y - x @ coef / 5, event=EVENT, X=x, cov=eye / 25) * (18 * 17 / 2)

    with choose_engine(engine, np.empty(0)) as chosen:
        rows = (
            x.numpy(),
            np.ones((1, 18)),
            1.0 * EVENT[None],
            y.numpy()[None],
            np.eye(2)[None] / 5,
        )
        *data, residual, root = map(chosen.put, rows)
        sums = PairLoss.of(*data, clusters=None, covariance=None, run=chosen.run).sums(
            residual, root
        )
        score, hessian = chosen.give(sums.score)[0], chosen.give(sums.hessian)[0]
    close(-score, torch.autograd.functional.jacobian(total, zero), rtol=1e-9)
    close(hessian, torch.autograd.functional.hessian(total, zero), rtol=1e-9)


def test_the_torch_engine_differentiates_the_loss(monkeypatch, rng):
    """Tilting only the loss, not its closed-form derivatives, moves only that engine's answer."""
    y, kink = rng.normal(size=50), smoothing.kink
    expected = fit_quantile(y, np.ones(50), intercept=False, q=0.7, smooth=False).coef
    monkeypatch.setattr(smoothing, "kink", lambda t, width: kink(t, width) + 0.21 * t)
    with torch.inference_mode():
        found = fit_quantile(torch.tensor(y), np.ones(50), intercept=False, smooth=False)
    assert found.engine == "torch" and found.coef > np.median(y)
    close(found.coef, np.sort(y)[35])
    assert np.sort(y)[34] <= expected <= np.sort(y)[35]


def test_backward_pass_keeps_no_pairs():
    residual, saved = torch.randn(1000, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        loss = rank_loss(residual, bandwidth=1.0)
    loss.backward()
    assert sum(saved) < 200 * 1000 and residual.grad.isfinite().all()


@pytest.mark.parametrize(
    ("fit", "smooth"),
    [
        (partial(fit_quantile, q=[0.5, 0.7]), True),
        (partial(fit_quantile, q=0.7), False),
        (partial(fit_rank, groups=np.arange(18) % 7, correlation="auto"), True),
        (fit_rank, False),
        (censored, True),
    ],
)
def test_gradients_of_fits(fit, smooth, rng):
    def results(y, x):
        found = fit(y, x, smooth=smooth, tol=1e-11, engine="native")
        assert not found.status.any()
        return torch.cat([found.coef, found.se, found.scale[..., None]], dim=-1)

    assert torch.autograd.gradcheck(results, tensors(rng), fast_mode=True, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("fit", [fit_quantile, fit_rank, censored])
def test_a_failed_series_passes_no_gradient(fit, rng):
    y, x = (values.detach().float() for values in tensors(rng))
    y[1] = 2
    fit(y.requires_grad_(), x.requires_grad_()).coef[0, -1].backward()
    assert y.grad[0].abs().sum() > 0 and not y.grad[1].any() and x.grad.isfinite().all()
    assert fit(y[1], x).status != 0


def test_the_example_learns():
    found = runpy.run_path(Path(__file__).parents[2] / "examples/train_on_censored_times.py")
    assert found["network_error"] < found["linear_error"] / 3
