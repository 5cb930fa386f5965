"""Smoothing in which missing pixels have no effect on valid ones."""

from torch import Tensor

from gpuseg.core.loop import Advance
from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.aitv.step import Problem, State


def decouple_nodata(
    advance: Advance[State], start: State, problem: Problem, valid: Tensor | None
) -> tuple[Advance[State], State]:
    """The step and initial state of the problem with no terms between valid and missing pixels.

    On such an edge w = ∇u and z = −μ∇u. Its part of the u-update is then (μ + δ)/2 ‖∇u − ∇u_old‖²,
    which vanishes as the iterates settle, and the transform still solves that update.
    """
    if valid is None:
        return advance, start
    is_border = problem.grid.gradient(valid.to(problem.data)) != 0
    slope = per_sample_view(-problem.smoothness, start.split)

    def release_border(state: State) -> State:
        edges = problem.grid.gradient(state.image)
        split = edges.where(is_border, state.split)
        dual = (slope * edges).where(is_border, state.dual)
        return state._replace(split=split.contiguous(), dual=dual.contiguous())

    def decoupled(state: State, running: Tensor | None) -> State:
        return release_border(advance(state, running))

    return decoupled, release_border(start)
