"""Conjugate gradients for the graph solvers, which need only the solution."""

from torch import Tensor

from gpuseg.ops.cg import Operator, conjugate_gradients


def cg_solution(
    apply: Operator,
    precondition: Operator,
    right: Tensor,
    start: Tensor | None,
    tol: float,
    max_iter: int,
) -> Tensor:
    """The x of `apply(x) = right`. Gradients pass through the steps."""
    outcome = conjugate_gradients(
        apply, right, precondition=precondition, start=start, tol=tol, max_iter=max_iter
    )
    return outcome.state.solution
