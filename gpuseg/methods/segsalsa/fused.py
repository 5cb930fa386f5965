"""The SegSALSA step on fused kernels. It takes and gives the states of `step`, in place."""

import functools

import torch
from torch import Tensor

from gpuseg.core.loop import Advance, freezing
from gpuseg.core.random import Generator
from gpuseg.methods.segsalsa import defaults
from gpuseg.methods.segsalsa.step import Problem, Progress, State, step
from gpuseg.ops.grid import Boundary, Grid, as_volume
from gpuseg.ops.relaxation import WarmSolver
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime import backend
from gpuseg.runtime.constants import constant
from gpuseg_kernels.segsalsa import SEGSALSA, SegsalsaKernels

PROBE_CASES: list[tuple[tuple[int, ...], Boundary]] = [
    ((2, 3, 5, 7), "reflect"),
    ((1, 2, 2, 3, 5), "periodic"),
]


class FusedStep:
    """Holds the buffers for one problem. `is_exact` is that of `WarmSolver`."""

    def __init__(
        self, problem: Problem, kernels: SegsalsaKernels, *, is_exact: bool = True
    ) -> None:
        like = problem.probabilities
        self._kernels = kernels
        self._periodic = problem.grid.periodic
        self.solver = WarmSolver(problem.grid, like, is_exact=is_exact)

        fixed = problem.fixed
        if fixed is None:
            fixed = torch.full_like(problem.spread, -1)
        self._probabilities = _for_kernel(problem.probabilities, like)
        self.spread = _for_kernel(problem.spread, like)
        self._weight = _for_kernel(problem.weight.expand_as(fixed), like)
        self._fixed = _for_kernel(fixed, like)

        batch, _, depth, height, width = self._probabilities.shape
        # The three numbers a pixel that the proximal maps share between classes.
        self._maps = like.new_empty(batch, depth, height, 3, width)
        # Partial sums of the squared primal and dual residuals.
        self.sums = like.new_zeros(2, kernels.parts((batch, depth, height, width)))
        self.scales = constant(problem.grid.scales, like.dtype, like.device)
        self._stiff_scales = self.scales * defaults.STIFFNESS
        # The coefficients of I and of ∇ᵀ∇ in the z-update.
        self.system = like.new_full((batch,), 2), like.new_full((batch,), defaults.STIFFNESS)
        self._all_running = like.new_ones(batch, dtype=torch.bool)

    def __call__(self, state: State, running: Tensor | None) -> State:
        if running is None:
            running = self._all_running
        field, fit, positive = map(as_volume, (state.field, state.fit, state.positive))
        edges = as_volume(state.edges, lead=3)

        self._kernels.measure(
            self._probabilities, self.spread, self._weight, fit, edges, state.penalty,
            defaults.STIFFNESS, self._maps,
        )  # fmt: skip
        self._kernels.right_side(
            self._probabilities, self._fixed, fit, positive, edges, self._maps, state.rescale,
            self._stiff_scales, self.solver.pose(*self.system),
        )  # fmt: skip
        solved = self.solver.solve(state.field)
        self._kernels.advance(
            solved, self._probabilities, self._fixed, field, fit, positive, edges,
            self._maps, state.rescale, self.scales, defaults.RELAXATION, self._periodic, running,
            self.sums,
        )  # fmt: skip
        return State(state.field, state.fit, state.positive, state.edges, *self._balance(state))

    def _balance(self, state: State) -> Progress:
        """That of a finished sample drifts on, but no kernel acts on it any more."""
        scalars = state.penalty.new_empty(len(Progress._fields), len(state.field))
        pixels = float(state.field.shape[2:].numel())
        self._kernels.conclude(
            self.sums, state.penalty, state.rescale, state.steps, pixels,
            defaults.IMBALANCE, defaults.BALANCE_EVERY, defaults.BALANCE_UNTIL, scalars,
        )  # fmt: skip
        return Progress(*scalars)


def _for_kernel(tensor: Tensor, like: Tensor) -> Tensor:
    return as_volume(tensor.to(like).contiguous())


def stepper(problem: Problem, start: State) -> Advance[State]:
    """The step for the loop: fused, unless a gradient is needed."""
    if kernels := backend.kernels(SEGSALSA, problem.probabilities, problem.weight, start.penalty):
        return FusedStep(problem, kernels, is_exact=False)
    return freezing(functools.partial(step, problem=problem))


@backend.probe(SEGSALSA, sweeps=True)
def _probe(generator: Generator) -> list[Tensor]:
    outputs: list[Tensor] = []
    for shape, boundary in PROBE_CASES:
        batch, _, *space = shape
        data = generator.normal(*shape).softmax(1)
        weight = generator.uniform(batch, 1, *space)
        fixed = torch.where(weight > 0.9, 1, -1)
        problem = Problem(data, weight, Spectrum(Grid.of(data, boundary), data), fixed)
        start = problem.start(data, 30 + generator.uniform(batch))
        # Late enough that the penalty is balanced on the way.
        start = start._replace(steps=start.steps + defaults.BALANCE_EVERY - 1)
        advance = stepper(problem, start)
        outputs += advance(advance(start, None), None)
    return outputs
