"""The SegSALSA step on fused kernels. It takes and gives the states of `step`, in place."""

import functools

import torch
from torch import Tensor

from gpuseg.core.loop import Advance, freezing
from gpuseg.core.random import Generator
from gpuseg.methods.segsalsa.step import (
    BALANCE_EVERY,
    BALANCE_UNTIL,
    IMBALANCE,
    RELAXATION,
    STIFFNESS,
    Problem,
    State,
    step,
)
from gpuseg.ops.grid import Grid, as_volume
from gpuseg.ops.screened_poisson import solver_for
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime import backend
from gpuseg.runtime.constants import constant
from gpuseg_kernels.segsalsa import SEGSALSA, SegsalsaKernels


class FusedStep:
    """Holds the buffers for one problem."""

    def __init__(self, problem: Problem, kernels: SegsalsaKernels) -> None:
        like = problem.probabilities
        self._kernels, self._periodic = kernels, problem.grid.periodic
        self.solver = solver_for(problem.grid, like)
        fixed = torch.full_like(problem.spread, -1) if problem.fixed is None else problem.fixed
        self._p, self.spread, self._weight, self._fixed = (
            as_volume(tensor.to(like).contiguous())
            for tensor in (like, problem.spread, problem.weight.expand_as(fixed), fixed)
        )
        batch, _, depth, height, width = self._p.shape
        self._maps = like.new_empty(batch, depth, height, 3, width)
        self.sums = like.new_zeros(2, kernels.parts((batch, depth, height, width)))
        self.scales = constant(problem.grid.scales, like.dtype, like.device)
        self._stiff_scales = self.scales * STIFFNESS
        self.system = like.new_full((batch,), 2), like.new_full((batch,), STIFFNESS)
        self._everyone = like.new_ones(batch, dtype=torch.bool)

    def __call__(self, state: State, running: Tensor | None) -> State:
        kernels, buffer, maps = self._kernels, self.solver.buffer, self._maps
        mask = self._everyone if running is None else running
        field, fit, positive = map(as_volume, (state.field, state.fit, state.positive))
        edges = as_volume(state.edges, lead=3)

        kernels.measure(
            self._p, self.spread, self._weight, fit, edges, state.penalty, STIFFNESS, maps
        )
        kernels.right_side(
            self._p,
            self._fixed,
            fit,
            positive,
            edges,
            maps,
            state.rescale,
            self._stiff_scales,
            buffer,
        )
        self.solver.solve(*self.system)
        kernels.advance(
            buffer, self._p, self._fixed, field, fit, positive, edges, maps, state.rescale,
            self.scales, RELAXATION, self._periodic, mask, self.sums,
        )  # fmt: skip

        # A finished sample's last fields drift on, but no kernel acts on them any more.
        last = state.penalty.new_empty(4, len(mask))
        kernels.conclude(
            self.sums, state.penalty, state.rescale, state.steps, float(field.shape[2:].numel()),
            IMBALANCE, BALANCE_EVERY, BALANCE_UNTIL, last,
        )  # fmt: skip
        return State(*state[:4], *last)


def stepper(problem: Problem, start: State) -> Advance[State]:
    """The step for the loop: fused, unless a gradient is needed."""
    if kernels := backend.kernels(SEGSALSA, problem.probabilities, problem.weight, start.penalty):
        return FusedStep(problem, kernels)
    return freezing(functools.partial(step, problem=problem))


@backend.probe(SEGSALSA)
def _probe(draws: Generator) -> list[Tensor]:
    found: list[Tensor] = []
    for shape, periodic in (((2, 3, 5, 7), False), ((1, 2, 2, 3, 5), True)):
        data, weight = draws.normal(*shape).softmax(1), draws.uniform(shape[0], 1, *shape[2:])
        spectrum = Spectrum(Grid.of(data, "periodic" if periodic else "reflect"), data)
        problem = Problem(data, weight, spectrum, (weight > 0.9).long() * 2 - 1)
        state = problem.start(data, 30 + draws.uniform(shape[0]))
        advance = stepper(problem, state)
        # Late enough that the penalty is balanced on the way.
        found += advance(advance(state._replace(steps=state.steps + BALANCE_EVERY - 1), None), None)
    return found
