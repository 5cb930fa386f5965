"""The AITV step with fused gradients, for Gaussian noise and no blur or weight."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.methods.aitv.fused import FusedStep
from gpuseg.methods.aitv.step import Problem, State, step
from gpuseg.ops.grid import Grid, as_volume
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.aitv import AITV, AitvKernels
from gpuseg_kernels.aitv_backward import AITV_BACKWARD, AitvBackwardKernels


class _Rule:
    """From the data, w, z, δ, λ, μ and α to the next u, w and z."""

    def __init__(
        self, problem: Problem, forward: AitvKernels, backward: AitvBackwardKernels
    ) -> None:
        self._spectrum, self._forward, self._backward = problem.spectrum, forward, backward
        self._fused = FusedStep(problem, forward)

    def _parts(self, inputs: Sequence[Tensor]) -> tuple[State, Problem]:
        data, split, dual, penalty, fidelity, smoothness, alpha = inputs
        state = State(data, split, dual, penalty, None, None, penalty)
        return state, Problem(data, self._spectrum, fidelity, smoothness, alpha, 1.0)

    def plain(self, *inputs: Tensor) -> Sequence[Tensor]:
        return step(*self._parts(inputs))[:3]

    def forward(self, *inputs: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        state, problem = self._parts(inputs)
        made = image, split, dual = [x.clone() for x in state[:3]]
        self._fused.on(problem)(state._replace(image=image, split=split, dual=dual), None)
        return made, made

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> Sequence[Tensor]:
        data, split, dual, penalty, fidelity, smoothness, alpha, image, *shrunk = saved
        solver, scales, ones = self._fused.solver, self._fused.scales, torch.ones_like(penalty)
        assert solver
        to_data, to_split, to_dual = map(torch.empty_like, (data, split, dual))
        sums, to_point = data.new_empty(5, self._forward.parts(data.shape)), as_volume(to_dual, 3)
        new_split, new_dual = (as_volume(x, 3) for x in shrunk)
        to_new_split, to_new_dual = (as_volume(x, 3) for x in gradients[1:])
        self._backward.shrink(
            new_split, new_dual, to_new_split, to_new_dual, penalty, alpha, to_point, sums
        )
        # The forward kernel gives the image's gradient + ∇ᵀ(2 − 1) to_point.
        self._forward.right_side(
            as_volume(gradients[0]), ones, to_point, to_point, 2 * ones, scales, solver.buffer
        )
        solver.solve(fidelity, smoothness + penalty)
        self._backward.right_side(
            solver.buffer, as_volume(image), as_volume(data), as_volume(split, 3), as_volume(dual, 3),
            penalty, fidelity, scales, self._spectrum.grid.periodic, as_volume(to_data),
            as_volume(to_split, 3), to_point, sums,
        )  # fmt: skip
        early, to_alpha, late, to_fidelity, to_stiffness = sums.view(5, len(data), -1).sum(2)
        to_penalty = early + late + to_stiffness
        return to_data, to_split, to_dual, to_penalty, to_fidelity, to_stiffness, to_alpha


def trainable(
    first: Problem, *others: Tensor, keeps: bool = False
) -> Callable[[State, Problem], State]:
    """`step` for problems shaped like `first`, of whose state only u, w and z may be used.

    It works in place if neither `first` nor the `others` need a gradient, unless the caller `keeps` states.
    """
    forward = autograd.kernels(AITV, first.data, *others)
    if not forward or first.weight is not None:
        return step
    is_learning = torch.is_grad_enabled() and any(x.requires_grad for x in (first.data, *others))
    if not (is_learning or keeps):
        fused = FusedStep(first, forward)
        return lambda state, problem: fused.on(problem)(state, None)
    if not (backward := autograd.kernels(AITV_BACKWARD, first.data)):
        return step
    rule = _Rule(replace(first, data=first.data.detach()), forward, backward)

    def advance(state: State, problem: Problem) -> State:
        numbers = state.penalty, problem.fidelity, problem.smoothness, problem.alpha
        image, split, dual = autograd.apply(rule, problem.data, state.split, state.dual, *numbers)
        return state._replace(image=image, split=split, dual=dual)

    return advance


@backend.probe(AITV_BACKWARD)
def _probe(draws: Generator) -> list[Tensor]:
    found: list[Tensor] = []
    for shape, periodic in (((2, 1, 5, 7), False), ((1, 1, 2, 3, 5), True)):
        data, numbers = (draws.uniform(*x).requires_grad_() for x in (shape, (4, shape[0])))
        spectrum = Spectrum(Grid.of(data, "periodic" if periodic else "reflect"), data)
        with torch.enable_grad():
            problem = Problem(data, spectrum, 40 + numbers[0], numbers[1], numbers[2], 1.0)
            advance, state = trainable(problem), problem.start(8 + numbers[3])
            image = advance(advance(state, problem), problem).image
            found += torch.autograd.grad(image, (data, numbers), draws.normal(*shape))
    return found
