"""Train a small network on censored lifetimes with the smoothed Gehan loss.

The lifetimes are simulated: their logarithm is a curved function of two covariates, and over a
third are censored. The loss assumes no distribution for the errors. It fixes the function only up
to a constant, so models are scored by the spread of their errors.
"""

import torch

from gpukit.regression import fit_aft, gehan_loss

torch.manual_seed(0)


def truth(x):
    return torch.sin(2 * x[:, 0]) + 0.5 * x[:, 1] ** 2 - 0.5


x, unseen = 4 * torch.rand(2, 2000, 2) - 2
life = torch.exp(truth(x) + 0.3 * torch.randn(2000))
limit = torch.distributions.Gamma(2.0, 1.0).sample((2000,))
time, event = torch.minimum(life, limit), life <= limit

network = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
optimiser = torch.optim.Adam(network.parameters(), lr=0.04)
for step in range(160):
    rows = torch.randperm(2000)[:128]
    residual = time[rows].log() - network(x[rows])[:, 0]
    loss = gehan_loss(residual, event=event[rows], bandwidth=0.1)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step % 40 == 0:
        print(f"step {step:3}: loss {loss.item():.3f}")

network_error = (network(unseen)[:, 0] - truth(unseen)).std().item()
linear_error = (fit_aft(time, x, event=event).predict(unseen) - truth(unseen)).std().item()
print(f"{1 - event.float().mean():.0%} of the times are censored")
print(f"error in log time: network {network_error:.2f}, linear fit {linear_error:.2f}")
