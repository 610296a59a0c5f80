"""A robust fit as a layer: learn the features that make few, dirty points enough.

Each simulated task is a wave of unknown amplitude and phase, seen at 30 points of which a sixth
are wild. A small network turns x into two features, `fit_m` fits them to the points, and the
error on other points trains the network through the fit.
"""

import torch

from gpukit.regression import fit_m

torch.manual_seed(0)
features = torch.nn.Sequential(torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2))
optimiser = torch.optim.Adam(features.parameters(), lr=0.02)

losses = []
for step in range(200):
    x = 6 * torch.rand(32, 60, 1) - 3
    wave = (0.5 + torch.rand(32, 1)) * torch.sin(1.5 * x[..., 0] + 6.28 * torch.rand(32, 1))
    wild = 10 * torch.randn(32, 30) * (torch.rand(32, 30) < 1 / 6)
    seen = wave[:, :30] + 0.05 * torch.randn(32, 30) + wild

    design = features(x)
    fit = fit_m(seen, design[:, :30], loss="huber")
    fitted = fit.coef.isfinite().all(dim=1)  # a failed fit is NaN, and must stay out of the loss
    predicted = fit.coef[fitted, None, 0] + (design[fitted, 30:] * fit.coef[fitted, None, 1:]).sum(
        -1
    )
    loss = (predicted - wave[fitted, 30:]).abs().mean()

    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
    if step % 40 == 0:
        print(f"step {step:3}: error {losses[-1]:.3f}")

print(f"error fell from {losses[0]:.3f} to {sum(losses[-10:]) / 10:.3f}")
