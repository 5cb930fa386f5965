"""Linear systems (L + diag(leak)) x = b on a graph."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.graph import defaults
from gpuseg.graph.base import Graph
from gpuseg.graph.cg import cg_solution
from gpuseg.graph.multigrid import Multigrid, reciprocal
from gpuseg.graph.pixel import PixelGraph
from gpuseg.ops.cg import Operator
from gpuseg.runtime.precision import full_precision

# Takes a right-hand side, a first guess, `tol` and `max_iter`, and returns the solution.
_Solver: TypeAlias = Callable[[Tensor, Tensor | None, float, int], Tensor]


def preconditioner(graph: Graph, leak: Tensor) -> Operator:
    """Multigrid for a pixel graph, and else Jacobi."""
    if isinstance(graph, PixelGraph):
        return Multigrid(graph, leak)
    return functools.partial(torch.mul, reciprocal(graph.degree + leak).detach())


class ScreenedPoisson:
    """L + diag(leak), for repeated solves. The leak may be below 0 where the sum stays positive."""

    def __init__(self, graph: Graph, leak: Tensor, precondition: Operator | None = None) -> None:
        self._graph = graph
        self._leak = leak
        self.requires_grad = graph.weights.requires_grad or leak.requires_grad
        self.precondition = precondition or preconditioner(graph, leak.clamp(min=0))

    def __call__(self, signal: Tensor) -> Tensor:
        return self._graph.laplacian(signal, self._leak)

    def steps(self, right: Tensor, start: Tensor | None, tol: float, max_iter: int) -> Tensor:
        """The solution by CG. Gradients pass through its steps."""
        needs_gradient = self.requires_grad and torch.is_grad_enabled()
        if isinstance(self.precondition, Multigrid) and not needs_gradient:
            return self.precondition.solve(self._leak, right, start, tol, max_iter)
        return cg_solution(self, self.precondition, right, start, tol, max_iter)

    def solve(self, right: Tensor, *, start: Tensor | None = None, tol: float) -> Tensor:
        """As the function `solve`."""
        return _solve_implicitly(self, self.steps, right, start, tol)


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
    return _solve_implicitly(
        apply, functools.partial(cg_solution, apply, precondition), right, start, tol
    )


def _solve_implicitly(
    apply: Operator, solver: _Solver, right: Tensor, start: Tensor | None, tol: float
) -> Tensor:
    """Run `solver` outside autograd, and attach the gradient of the implicit function theorem."""

    def inverse(target: Tensor, guess: Tensor | None = None) -> Tensor:
        tests_residual = tol != 0 and checks.readable(target)
        max_iter = defaults.MAX_CG_STEPS if tests_residual else defaults.FIXED_CG_STEPS
        with torch.no_grad():
            return solver(target, guess, tol, max_iter)

    solution = inverse(right, start)
    if torch.is_grad_enabled() and (right.requires_grad or _carries_gradient(apply, solution)):
        return solution + implicitly(right - apply(solution), inverse)
    return solution


def _carries_gradient(apply: Operator, like: Tensor) -> bool:
    if isinstance(apply, ScreenedPoisson):
        return apply.requires_grad
    # On a signal with no channels the operator costs little, and still joins the autograd graph.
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
