"""The AITV step with fused gradients, for Gaussian noise and no blur or weight."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.methods.aitv.fused import FusedStep
from gpuseg.methods.aitv.step import Problem, State, step
from gpuseg.ops.grid import Boundary, Grid, as_volume
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.aitv import AITV, AitvKernels
from gpuseg_kernels.aitv_backward import AITV_BACKWARD, AitvBackwardKernels


class _Inputs(NamedTuple):
    """What a step depends on: f, w, z, δ, λ, μ and α. Their gradients take the same form."""

    data: Tensor
    split: Tensor
    dual: Tensor
    penalty: Tensor
    fidelity: Tensor
    smoothness: Tensor
    alpha: Tensor


class _Outputs(NamedTuple):
    """The next u, w and z, or their gradients."""

    image: Tensor
    split: Tensor
    dual: Tensor


class _Rule:
    """One step as an `autograd.Rule`, from `_Inputs` to `_Outputs`."""

    def __init__(
        self, problem: Problem, forward: AitvKernels, backward: AitvBackwardKernels
    ) -> None:
        self._spectrum = problem.spectrum
        self._forward = forward
        self._backward = backward
        self._fused = FusedStep(problem, forward)

    def plain(self, *tensors: Tensor) -> Sequence[Tensor]:
        inputs = _Inputs(*tensors)
        state = step(self._state(inputs), self._problem(inputs))
        return _Outputs(state.image, state.split, state.dual)

    def forward(self, *tensors: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        inputs = _Inputs(*tensors)
        # The kernels work in place, and the backward pass needs the inputs as they were.
        outputs = _Outputs(inputs.data.clone(), inputs.split.clone(), inputs.dual.clone())
        self._fused.bind(self._problem(inputs))
        self._fused(self._state(inputs)._replace(**outputs._asdict()), None)
        return outputs, outputs

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> Sequence[Tensor]:
        count = len(_Inputs._fields)
        inputs = _Inputs(*saved[:count])
        outputs = _Outputs(*saved[count:])
        upstream = _Outputs(*gradients)
        assert self._fused.solver
        solver = self._fused.solver.exact
        scales = self._fused.scales
        grad_data = torch.empty_like(inputs.data)
        grad_split = torch.empty_like(inputs.split)
        grad_dual = torch.empty_like(inputs.dual)
        # The gradient at the proximal map's argument is held where the dual's will be.
        grad_point = as_volume(grad_dual, 3)
        sums = inputs.data.new_empty(5, self._forward.parts(inputs.data.shape))

        self._backward.shrink(
            as_volume(outputs.split, 3), as_volume(outputs.dual, 3),
            as_volume(upstream.split, 3), as_volume(upstream.dual, 3),
            inputs.penalty, inputs.alpha, grad_point, sums,
        )  # fmt: skip
        # With these arguments, the forward kernel gives upstream.image + ∇ᵀ(2 − 1) grad_point.
        ones = torch.ones_like(inputs.penalty)
        self._forward.right_side(
            as_volume(upstream.image), ones, grad_point, grad_point, 2 * ones, scales, solver.buffer
        )
        # The u-update's matrix is symmetric, so its adjoint is the same solve.
        solver.solve(inputs.fidelity, inputs.smoothness + inputs.penalty)
        self._backward.right_side(
            solver.buffer, as_volume(outputs.image), as_volume(inputs.data),
            as_volume(inputs.split, 3), as_volume(inputs.dual, 3),
            inputs.penalty, inputs.fidelity, scales, self._spectrum.grid.periodic,
            as_volume(grad_data), as_volume(grad_split, 3), grad_point, sums,
        )  # fmt: skip

        totals = sums.view(5, len(inputs.data), -1).sum(2)
        via_shrink, grad_alpha, via_right_side, grad_fidelity, grad_stiffness = totals
        return _Inputs(
            data=grad_data,
            split=grad_split,
            dual=grad_dual,
            penalty=via_shrink + via_right_side + grad_stiffness,
            fidelity=grad_fidelity,
            smoothness=grad_stiffness,
            alpha=grad_alpha,
        )

    def _state(self, inputs: _Inputs) -> State:
        """The last image and error do not affect the outputs, so tensors of their shape stand in."""
        return State(
            image=inputs.data,
            split=inputs.split,
            dual=inputs.dual,
            penalty=inputs.penalty,
            fit=None,
            fit_dual=None,
            error=inputs.penalty,
        )

    def _problem(self, inputs: _Inputs) -> Problem:
        return Problem(
            data=inputs.data,
            spectrum=self._spectrum,
            fidelity=inputs.fidelity,
            smoothness=inputs.smoothness,
            alpha=inputs.alpha,
            growth=1.0,
        )


def trainable(
    template: Problem, *others: Tensor, preserve_states: bool = False
) -> Callable[[State, Problem], State]:
    """`step` for problems shaped like `template`, of whose state only u, w and z may be used.

    It works in place, unless the data or the `others` need a gradient, or `preserve_states` is set.
    """
    tensors = template.data, *others
    forward = autograd.kernels(AITV, *tensors)
    if not forward or template.weight is not None:
        return step
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    if not (needs_gradient or preserve_states):
        return _in_place(FusedStep(template, forward))
    backward = autograd.kernels(AITV_BACKWARD, template.data)
    if not backward:
        return step
    detached = replace(template, data=template.data.detach())
    return _differentiable(_Rule(detached, forward, backward))


def _in_place(fused: FusedStep) -> Callable[[State, Problem], State]:
    def advance(state: State, problem: Problem) -> State:
        fused.bind(problem)
        return fused(state, None)

    return advance


def _differentiable(rule: _Rule) -> Callable[[State, Problem], State]:
    def advance(state: State, problem: Problem) -> State:
        inputs = _Inputs(
            data=problem.data,
            split=state.split,
            dual=state.dual,
            penalty=state.penalty,
            fidelity=problem.fidelity,
            smoothness=problem.smoothness,
            alpha=problem.alpha,
        )
        image, split, dual = autograd.apply(rule, *inputs)
        return state._replace(image=image, split=split, dual=dual)

    return advance


@backend.probe(AITV_BACKWARD)
def _probe(generator: Generator) -> list[Tensor]:
    cases: list[tuple[tuple[int, ...], Boundary]] = [
        ((2, 1, 5, 7), "reflect"),
        ((1, 1, 2, 3, 5), "periodic"),
    ]
    gradients: list[Tensor] = []
    for shape, boundary in cases:
        data = generator.uniform(*shape).requires_grad_()
        parameters = generator.uniform(4, len(data)).requires_grad_()
        spectrum = Spectrum(Grid.of(data, boundary), data)
        with torch.enable_grad():
            fidelity, smoothness, alpha, penalty = parameters.unbind()
            problem = Problem(data, spectrum, 40 + fidelity, smoothness, alpha, growth=1.0)
            advance = trainable(problem)
            start = problem.start(8 + penalty)
            image = advance(advance(start, problem), problem).image
            gradients += torch.autograd.grad(image, (data, parameters), generator.normal(*shape))
    return gradients
