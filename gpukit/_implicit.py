"""Gradients of a solution by implicit differentiation, with no graph through the search."""

from collections.abc import Callable

from cpu_fallback.arrays import Array


def implicit_solution(equations: Callable[[Array], Array], solution: Array) -> Array:
    """`solution` (series, k), a root of `equations`, made a function of what they depend on.

    Newton steps from the root leave its value alone but carry the derivatives of the implicit
    function theorem: one step gives the first derivative, and two give the second.
    """
    import torch

    trial = solution.detach().requires_grad_()
    values = equations(trial)
    rows = [
        torch.autograd.grad(values[:, k].sum(), trial, retain_graph=True)[0]
        for k in range(solution.shape[1])
    ]
    inverse, _ = torch.linalg.inv_ex(torch.stack(rows, dim=1))
    inverse = torch.nan_to_num(inverse, nan=0.0, posinf=0.0, neginf=0.0)
    solution, rounding = solution.detach(), values.detach()
    for _ in range(2):
        solution = solution - (inverse @ (equations(solution) - rounding)[..., None])[..., 0]
    return solution


def with_gradient_of(value: Array, smooth: Array, rows: Array) -> Array:
    """`value`, whose `rows` (flat indices into the batch) take the gradient of `smooth`."""
    flat = value.reshape(-1, *smooth.shape[1:])
    change = (smooth - smooth.detach()).nan_to_num(0.0).to(value.dtype)
    return flat.index_add(0, rows, change).reshape(value.shape)
