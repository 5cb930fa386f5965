"""SegSALSA in which missing pixels have no effect on valid ones."""

from dataclasses import replace

from torch import Tensor

from gpuseg.core.loop import Advance
from gpuseg.methods.segsalsa import defaults
from gpuseg.methods.segsalsa.step import Problem, State


def without_nodata(problem: Problem, valid: Tensor) -> Problem:
    """Give missing pixels no preferred class, and no cost for a border."""
    uniform = 1 / problem.probabilities.shape[1]
    return replace(
        problem,
        probabilities=problem.probabilities.where(valid, uniform),
        weight=problem.weight * valid,
    )


def per_valid_pixel(advance: Advance[State], problem: Problem, valid: Tensor) -> Advance[State]:
    """Average the residuals over valid pixels only, or a small region of interest would stop early."""
    share = valid.flatten(1).to(problem.probabilities).mean(1)
    gain = share.clamp(min=defaults.MIN_VALID_SHARE).rsqrt()

    def rescaled(state: State, running: Tensor | None) -> State:
        following = advance(state, running)
        return following._replace(error=following.error * gain)

    return rescaled
