"""Linear systems (L + diag(leak)) x = b on a graph."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.graph.base import Graph
from gpuseg.graph.multigrid import Multigrid, reciprocal
from gpuseg.graph.pixel import PixelGraph
from gpuseg.ops.cg import Operator, conjugate_gradients
from gpuseg.runtime.precision import full_precision

# The steps of an inner solve at most, and those that it takes when it may not read its residual.
_MOST_STEPS, _BLIND_STEPS = 1000, 20


def preconditioner(graph: Graph, leak: Tensor) -> Operator:
    """Multigrid for a pixel graph, and else Jacobi."""
    if isinstance(graph, PixelGraph):
        return Multigrid(graph, leak)
    return functools.partial(torch.mul, reciprocal(graph.degree + leak).detach())


class ScreenedPoisson:
    """L + diag(leak), for repeated solves. The leak may be below 0 where the sum stays positive."""

    def __init__(self, graph: Graph, leak: Tensor, precondition: Operator | None = None) -> None:
        self._graph, self._leak = graph, leak
        self.learns = graph.weights.requires_grad or leak.requires_grad
        self.precondition = precondition or preconditioner(graph, leak.clamp(min=0))

    def __call__(self, signal: Tensor) -> Tensor:
        return self._graph.laplacian(signal, self._leak)

    def steps(self, right: Tensor, start: Tensor | None, tol: float, max_iter: int) -> Tensor:
        """The solution by CG. Gradients pass through its steps."""
        is_learning = self.learns and torch.is_grad_enabled()
        if isinstance(self.precondition, Multigrid) and not is_learning:
            return self.precondition.solve(self._leak, right, start, tol, max_iter)
        return _steps(self, self.precondition, right, start, tol, max_iter)

    def solve(self, right: Tensor, *, start: Tensor | None = None, tol: float) -> Tensor:
        """As the function `solve`."""
        return _solved(self, self.steps, right, start, tol)


def _steps(
    apply: Operator, precondition: Operator, right: Tensor, start: Tensor | None, tol: float,
    max_iter: int,
) -> Tensor:  # fmt: skip
    return conjugate_gradients(
        apply, right, precondition=precondition, start=start, tol=tol, max_iter=max_iter
    ).state.solution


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
    return _solved(apply, functools.partial(_steps, apply, precondition), right, start, tol)


def _solved(
    apply: Operator, steps: Callable[..., Tensor], right: Tensor, start: Tensor | None, tol: float
) -> Tensor:
    def run(target: Tensor, guess: Tensor | None = None) -> Tensor:
        most = _MOST_STEPS if tol and checks.readable(target) else _BLIND_STEPS
        with torch.no_grad():
            return steps(target, guess, tol, most)

    solution = run(right, start)
    if torch.is_grad_enabled() and (right.requires_grad or _carries_gradient(apply, solution)):
        return solution + implicitly(right - apply(solution), run)
    return solution


def _carries_gradient(apply: Operator, like: Tensor) -> bool:
    if isinstance(apply, ScreenedPoisson):
        return apply.learns
    # Applied to nothing, the operator shows it at little cost.
    return apply(like[:, :0]).requires_grad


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
    @full_precision
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        # Gradients come at any scale, and CG's guards are absolute.
        scale = gradient.abs().amax(tuple(range(2, gradient.ndim)), keepdim=True).clamp(min=1e-30)
        return ctx.inverse(gradient / scale) * scale, None
