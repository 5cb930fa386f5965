"""The AITV step on fused kernels. It takes and gives the states of `step`, but works in place."""

import functools
from typing import Any

import torch
from torch import Tensor

from gpuseg.core.loop import Advance, freezing
from gpuseg.core.random import Generator
from gpuseg.methods.aitv.step import PENALTY_CAP, Problem, State, step
from gpuseg.ops.grid import Grid, as_volume
from gpuseg.ops.screened_poisson import solver_for
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime import backend
from gpuseg.runtime.constants import constant
from gpuseg_kernels.aitv import AITV, AitvKernels


class FusedStep:
    """Holds the buffers for one problem."""

    def __init__(self, problem: Problem, kernels: AitvKernels) -> None:
        data = problem.data
        self._kernels = kernels
        self.solver = solver_for(problem.grid, data) if problem.blur is None else None
        self._buffer = self.solver.buffer if self.solver else as_volume(torch.empty_like(data))
        self.scales = constant(problem.grid.scales, data.dtype, data.device)
        self._sums = data.new_zeros(3, kernels.parts(data.shape))
        self._everyone = data.new_ones(len(data), dtype=torch.bool)
        self.on(problem)

    def on(self, problem: Problem) -> "FusedStep":
        """Turn to another problem of the same shape, and keep the buffers."""
        self._problem = problem
        self._alpha, self._fidelity = problem.alpha.contiguous(), problem.fidelity.contiguous()
        return self

    def __call__(self, state: State, running: Tensor | None) -> State:
        problem, kernels, buffer = self._problem, self._kernels, self._buffer
        mask = self._everyone if running is None else running
        split, dual = as_volume(state.split, lead=3), as_volume(state.dual, lead=3)

        weight, target = problem.anchor(state)
        weight = weight.contiguous()
        kernels.right_side(
            as_volume(target.contiguous()), weight, split, dual, state.penalty, self.scales, buffer
        )
        stiffness = problem.smoothness + state.penalty
        if self.solver:
            self.solver.solve(weight, stiffness)
        else:
            right = buffer.view_as(state.image)
            right.copy_(problem.solve(right, weight, stiffness, state.image))
        kernels.shrink(
            buffer, as_volume(state.image), split, dual, state.penalty, self._alpha, self.scales,
            problem.grid.periodic, kernels.SHRINKAGES.index(problem.shrinkage), mask, self._sums,
        )  # fmt: skip
        if state.fit is not None and state.fit_dual is not None:
            blurred = as_volume(problem.blurred(state.image).contiguous())
            data, fit, fit_dual = map(as_volume, (problem.data, state.fit, state.fit_dual))
            kernels.refit(
                blurred, data, fit, fit_dual, weight, self._fidelity, problem.noise == "poisson",
                mask, self._sums,
            )  # fmt: skip

        last = state.penalty.new_empty(2, len(mask))
        kernels.conclude(
            self._sums, state.penalty, self._fidelity, problem.growth, PENALTY_CAP, mask, last
        )
        return state._replace(penalty=last[0], error=last[1])


def stepper(problem: Problem, start: State, *others: Tensor | None) -> Advance[State]:
    """The step for the loop: fused, unless the problem or one of the `others` needs a gradient."""
    inputs = problem.data, problem.fidelity, problem.smoothness, problem.alpha, start.penalty
    if problem.weight is None and (kernels := backend.kernels(AITV, *inputs, *others)):
        return FusedStep(problem, kernels)
    return freezing(functools.partial(step, problem=problem))


@backend.probe(AITV)
def _probe(draws: Generator) -> list[Tensor]:
    found = []
    cases: list[Any] = [
        ((2, 1, 5, 7), False, "aitv", "gaussian"),
        ((1, 1, 2, 3, 5), True, "aitv", "poisson"),
        ((1, 1, 2, 3, 5), False, "half", "impulse"),
    ]
    for shape, periodic, shrinkage, noise in cases:
        data, share = draws.uniform(*shape), draws.uniform(shape[0])
        spectrum = Spectrum(Grid.of(data, "periodic" if periodic else "reflect"), data)
        problem = Problem(data, spectrum, 40 + share, share, share, 1.25, shrinkage, noise)
        state = problem.start(8 + share)
        advance = stepper(problem, state)
        found += [field for field in advance(advance(state, None), None) if field is not None]
    return found
