"""The AITV step on fused kernels. It takes and gives the states of `step`, but works in place."""

import functools

import torch
from torch import Tensor

from gpuseg.core.loop import Advance, freezing
from gpuseg.core.random import Generator
from gpuseg.methods.aitv import defaults
from gpuseg.methods.aitv.step import Noise, Problem, Shrinkage, State, step
from gpuseg.ops.grid import Boundary, Grid, as_volume
from gpuseg.ops.relaxation import WarmSolver
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime import backend
from gpuseg.runtime.constants import constant
from gpuseg_kernels.aitv import AITV, AitvKernels


class FusedStep:
    """Holds the buffers for problems of one shape. `is_exact` is that of `WarmSolver`."""

    def __init__(self, problem: Problem, kernels: AitvKernels, *, is_exact: bool = True) -> None:
        data = problem.data
        self._kernels = kernels
        self.solver = None
        if problem.blur is None:
            self.solver = WarmSolver(problem.grid, data, is_exact=is_exact)
        self.scales = constant(problem.grid.scales, data.dtype, data.device)
        # Partial sums of the three squared norms that make up the error.
        self._sums = data.new_zeros(3, kernels.parts(data.shape))
        self._all_running = data.new_ones(len(data), dtype=torch.bool)
        self.bind(problem)

    def bind(self, problem: Problem) -> None:
        """Turn to another problem of the same shape, and reuse the buffers."""
        self._problem = problem
        self._alpha = problem.alpha.contiguous()
        self._fidelity = problem.fidelity.contiguous()

    def __call__(self, state: State, running: Tensor | None) -> State:
        if running is None:
            running = self._all_running
        problem = self._problem
        kernels = self._kernels
        split = as_volume(state.split, lead=3)
        dual = as_volume(state.dual, lead=3)

        weight, target = problem.data_term(state)
        weight = weight.contiguous()
        solved = self._solve(state, weight, as_volume(target.contiguous()))
        kernels.shrink(
            solved, as_volume(state.image), split, dual, state.penalty, self._alpha,
            self.scales, problem.grid.periodic, kernels.SHRINKAGES.index(problem.shrinkage),
            running, self._sums,
        )  # fmt: skip
        self._refit(state, weight, running)
        return self._conclude(state, running)

    def _solve(self, state: State, weight: Tensor, target: Tensor) -> Tensor:
        """The u-update, as a volume whose rows may be longer."""
        stiffness = self._problem.smoothness + state.penalty
        right = self.solver.pose(weight, stiffness) if self.solver else torch.empty_like(target)
        split = as_volume(state.split, lead=3)
        dual = as_volume(state.dual, lead=3)
        self._kernels.right_side(target, weight, split, dual, state.penalty, self.scales, right)
        if self.solver:
            return self.solver.solve(state.image)
        image = self._problem.solve(right.view_as(state.image), weight, stiffness, state.image)
        return as_volume(image.contiguous())

    def _refit(self, state: State, weight: Tensor, running: Tensor) -> None:
        """Update the data term's split and its dual, if it has them."""
        if state.fit is None or state.fit_dual is None:
            return
        problem = self._problem
        blurred = as_volume(problem.blurred(state.image).contiguous())
        data, fit, fit_dual = map(as_volume, (problem.data, state.fit, state.fit_dual))
        is_poisson = problem.noise == "poisson"
        self._kernels.refit(
            blurred, data, fit, fit_dual, weight, self._fidelity, is_poisson, running, self._sums
        )

    def _conclude(self, state: State, running: Tensor) -> State:
        """Grow the penalty, and reduce the partial sums to the error."""
        scalars = state.penalty.new_empty(2, len(running))
        self._kernels.conclude(
            self._sums, state.penalty, self._fidelity, self._problem.growth, defaults.PENALTY_CAP,
            running, scalars,
        )  # fmt: skip
        penalty, error = scalars.unbind()
        return state._replace(penalty=penalty, error=error)


def stepper(problem: Problem, start: State, *others: Tensor | None) -> Advance[State]:
    """The step for the loop: fused, unless the problem or one of the `others` needs a gradient."""
    inputs = problem.data, problem.fidelity, problem.smoothness, problem.alpha, start.penalty
    if problem.weight is None and (kernels := backend.kernels(AITV, *inputs, *others)):
        return FusedStep(problem, kernels, is_exact=False)
    return freezing(functools.partial(step, problem=problem))


@backend.probe(AITV, sweeps=True)
def _probe(generator: Generator) -> list[Tensor]:
    cases: list[tuple[tuple[int, ...], Boundary, Shrinkage, Noise]] = [
        ((2, 1, 5, 7), "reflect", "aitv", "gaussian"),
        ((1, 1, 2, 3, 5), "periodic", "aitv", "poisson"),
        ((1, 1, 2, 3, 5), "reflect", "half", "impulse"),
    ]
    outputs = []
    for shape, boundary, shrinkage, noise in cases:
        data = generator.uniform(*shape)
        share = generator.uniform(len(data))
        spectrum = Spectrum(Grid.of(data, boundary), data)
        problem = Problem(data, spectrum, 40 + share, share, share, 1.25, shrinkage, noise)
        start = problem.start(8 + share)
        advance = stepper(problem, start)
        state = advance(advance(start, None), None)
        outputs += [field for field in state if field is not None]
    return outputs
