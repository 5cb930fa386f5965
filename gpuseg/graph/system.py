"""Linear systems (L + diag(leak)) x = b on a graph."""

import functools
from typing import Any

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.graph.base import Graph
from gpuseg.graph.multigrid import Multigrid, reciprocal
from gpuseg.graph.pixel import PixelGraph
from gpuseg.ops.cg import Operator, conjugate_gradients

# The steps of an inner solve at most, and those that it takes when it may not read its residual.
_MOST_STEPS, _BLIND_STEPS = 1000, 20


def preconditioner(graph: Graph, leak: Tensor) -> Operator:
    """Multigrid for a pixel graph, and else Jacobi."""
    if isinstance(graph, PixelGraph):
        return Multigrid(graph, leak)
    return functools.partial(torch.mul, reciprocal(graph.degree + leak).detach())


def solve(
    apply: Operator,
    right: Tensor,
    precondition: Operator,
    *,
    start: Tensor | None = None,
    tol: float,
) -> Tensor:
    """CG to a relative residual of `tol`, or for a fixed number of steps if that is 0.

    Gradients reach `right` and whatever `apply` depends on by one more solve, not through the steps.
    """

    def run(target: Tensor, guess: Tensor | None = None) -> Tensor:
        with torch.no_grad():
            return conjugate_gradients(
                apply, target, precondition=precondition, start=guess, tol=tol,
                max_iter=_MOST_STEPS if tol and checks.readable(target) else _BLIND_STEPS,
            ).state.solution  # fmt: skip

    solution = run(right, start)
    # Applied to nothing, the operator shows at no cost whether it carries a gradient.
    if torch.is_grad_enabled() and (right.requires_grad or apply(solution[:, :0]).requires_grad):
        return solution + implicitly(right - apply(solution), run)
    return solution


def implicitly(residual: Tensor, inverse: Operator) -> Tensor:
    """`inverse(residual)` for a symmetric `inverse` and a residual that is 0 but has a gradient."""
    return _Implicit.apply(residual, inverse)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, inverse: Operator) -> Tensor:
        ctx.inverse = inverse
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        # Gradients come at any scale, and CG's guards are absolute.
        scale = gradient.abs().amax(tuple(range(2, gradient.ndim)), keepdim=True).clamp(min=1e-30)
        with torch.autocast(gradient.device.type, enabled=False):
            return ctx.inverse(gradient / scale) * scale, None
