"""The SegSALSA step with fused gradients, for problems with no fixed pixels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.methods.segsalsa import defaults
from gpuseg.methods.segsalsa.fused import PROBE_CASES, FusedStep
from gpuseg.methods.segsalsa.step import Problem, Progress, State, step
from gpuseg.ops.grid import Grid, as_volume
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.segsalsa import SEGSALSA
from gpuseg_kernels.segsalsa_backward import SEGSALSA_BACKWARD, SegsalsaBackwardKernels


class _Inputs(NamedTuple):
    """What a step depends on: p, the weight, the three ν and the penalty."""

    probabilities: Tensor
    weight: Tensor
    fit: Tensor
    positive: Tensor
    edges: Tensor
    penalty: Tensor


class _Outputs(NamedTuple):
    """The field and the next three ν, or their gradients."""

    field: Tensor
    fit: Tensor
    positive: Tensor
    edges: Tensor


class _Rule:
    """One step from `state` as an `autograd.Rule`, from `_Inputs` to `_Outputs`."""

    # Set by `forward`. It has no gradient, and so is not among the outputs.
    progress: Progress

    def __init__(
        self, fused: FusedStep, spectrum: Spectrum, backward: SegsalsaBackwardKernels, state: State
    ) -> None:
        self._fused = fused
        self._spectrum = spectrum
        self._backward = backward
        self._field = state.field.detach()
        self._rescale = state.rescale
        self._steps = state.steps

    def plain(self, *tensors: Tensor) -> Sequence[Tensor]:
        inputs = _Inputs(*tensors)
        # The last field does not affect the outputs, so a tensor of its shape stands in.
        arrays = _Outputs(inputs.probabilities, inputs.fit, inputs.positive, inputs.edges)
        problem = Problem(inputs.probabilities, inputs.weight, self._spectrum)
        state = step(self._state(arrays, inputs.penalty), problem)
        return _Outputs(state.field, state.fit, state.positive, state.edges)

    def forward(self, *tensors: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        inputs = _Inputs(*tensors)
        # The kernels work in place, and the backward pass needs the inputs as they were.
        outputs = _Outputs(
            self._field.clone(), inputs.fit.clone(), inputs.positive.clone(), inputs.edges.clone()
        )
        # Only the stop test reads the last field, so it need not live until the backward pass.
        del self._field
        state = self._fused(self._state(outputs, inputs.penalty), None)
        self.progress = Progress(state.penalty, state.rescale, state.steps, state.error)
        return outputs, ()

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> Sequence[Tensor]:
        inputs = _Inputs(*saved)
        upstream = _Outputs(*gradients)
        fused = self._fused
        buffer = fused.solver.exact.buffer
        grad_probabilities = torch.empty_like(inputs.probabilities)
        grad_weight = torch.empty_like(inputs.weight)
        grad_fit = torch.empty_like(inputs.fit)
        grad_positive = torch.empty_like(inputs.positive)
        grad_edges = torch.empty_like(inputs.edges)
        upstream_fit = as_volume(upstream.fit)
        upstream_positive = as_volume(upstream.positive)
        upstream_edges = as_volume(upstream.edges, 3)
        sums = torch.empty_like(fused.sums)

        self._backward.advance(
            as_volume(upstream.field), upstream_fit, upstream_positive, upstream_edges,
            fused.scales, defaults.RELAXATION, buffer,
        )  # fmt: skip
        # The z-update's matrix is symmetric, so its adjoint is the same solve.
        fused.solver.exact.solve(*fused.system)
        self._backward.edges(
            buffer, as_volume(inputs.weight), as_volume(inputs.edges, 3), upstream_edges,
            inputs.penalty, self._rescale, fused.scales, defaults.STIFFNESS, defaults.RELAXATION,
            self._spectrum.grid.periodic, as_volume(grad_weight), as_volume(grad_edges, 3), sums,
        )  # fmt: skip
        self._backward.splits(
            buffer, as_volume(inputs.probabilities), fused.spread,
            as_volume(inputs.fit), as_volume(inputs.positive), upstream_fit, upstream_positive,
            inputs.penalty, self._rescale, defaults.RELAXATION,
            as_volume(grad_probabilities), as_volume(grad_fit), as_volume(grad_positive), sums,
        )  # fmt: skip

        # The kernels differentiate by β = 1 / penalty.
        grad_beta = sums.view(2, len(inputs.probabilities), -1).sum((0, 2))
        grad_penalty = grad_beta / -inputs.penalty.square()
        return grad_probabilities, grad_weight, grad_fit, grad_positive, grad_edges, grad_penalty

    def _state(self, arrays: _Outputs, penalty: Tensor) -> State:
        """No step reads the last error, so the penalty stands in for it."""
        return State(*arrays, penalty, self._rescale, self._steps, error=penalty)


def trainable(
    template: Problem, start: State, *, preserve_states: bool = False
) -> Callable[[State, Problem], State]:
    """`step` for problems with the values of `template`.

    It works in place, unless something needs a gradient or `preserve_states` is set.
    """
    tensors = template.probabilities, template.weight, start.penalty
    forward = autograd.kernels(SEGSALSA, *tensors)
    if not forward:
        return step
    detached = Problem(template.probabilities.detach(), template.weight.detach(), template.spectrum)
    fused = FusedStep(detached, forward)
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    if not (needs_gradient or preserve_states):
        return lambda state, _: fused(state, None)
    backward = autograd.kernels(SEGSALSA_BACKWARD, *tensors)
    if not backward:
        return step
    return _differentiable(fused, backward)


def _differentiable(
    fused: FusedStep, backward: SegsalsaBackwardKernels
) -> Callable[[State, Problem], State]:
    def advance(state: State, problem: Problem) -> State:
        rule = _Rule(fused, problem.spectrum, backward, state)
        inputs = _Inputs(
            probabilities=problem.probabilities,
            weight=problem.weight.expand_as(problem.probabilities[:, :1]),
            fit=state.fit,
            positive=state.positive,
            edges=state.edges,
            penalty=state.penalty,
        )
        outputs = _Outputs(*autograd.apply(rule, *inputs))
        # The kernels' next penalty is computed again here, so that it has a gradient.
        progress = rule.progress._replace(penalty=state.penalty / state.rescale)
        return State(*outputs, *progress)

    return advance


@backend.probe(SEGSALSA_BACKWARD)
def _probe(generator: Generator) -> list[Tensor]:
    gradients: list[Tensor] = []
    for shape, boundary in PROBE_CASES:
        batch, _, *space = shape
        logits = generator.normal(*shape).requires_grad_()
        weight = generator.uniform(batch, 1, *space).requires_grad_()
        penalty = (1 + generator.uniform(batch)).requires_grad_()
        spectrum = Spectrum(Grid.of(logits, boundary), logits)
        with torch.enable_grad():
            problem = Problem(logits.softmax(1), weight, spectrum)
            start = problem.start(problem.probabilities, penalty)
            start = start._replace(rescale=start.rescale / 2)
            advance = trainable(problem, start)
            field = advance(advance(start, problem), problem).field
            upstream = generator.normal(*shape)
            gradients += torch.autograd.grad(field, (logits, weight, penalty), upstream)
    return gradients
