"""The SegSALSA step with fused gradients, for problems with no fixed pixels."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.methods.segsalsa.fused import FusedStep
from gpuseg.methods.segsalsa.step import RELAXATION, STIFFNESS, Problem, State, step
from gpuseg.ops.grid import Grid, as_volume
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.segsalsa import SEGSALSA
from gpuseg_kernels.segsalsa_backward import SEGSALSA_BACKWARD, SegsalsaBackwardKernels


class _Rule:
    """One step, from p, the weight, the three ν and the penalty to the field and the next ν."""

    def __init__(
        self, fused: FusedStep, spectrum: Spectrum, backward: SegsalsaBackwardKernels, state: State
    ) -> None:
        self._fused, self._spectrum, self._backward = fused, spectrum, backward
        self._field, self._rescale, self._steps = state.field.detach(), state.rescale, state.steps
        # The next penalty, rescale, count and error, once `forward` has run.
        self.last: Sequence[Tensor] = ()

    def plain(self, *inputs: Tensor) -> Sequence[Tensor]:
        p, weight, fit, positive, edges, penalty = inputs
        state = State(p, fit, positive, edges, penalty, self._rescale, self._steps, penalty)
        return step(state, Problem(p, weight, self._spectrum))[:4]

    def forward(self, *inputs: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        made = field, fit, positive, edges = [x.clone() for x in (self._field, *inputs[2:5])]
        del self._field  # Only the stop test reads it.
        state = State(field, fit, positive, edges, inputs[5], self._rescale, self._steps, inputs[5])
        self.last = self._fused(state, None)[4:]
        return made, ()

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> Sequence[Tensor]:
        fused, backward, penalty = self._fused, self._backward, saved[5]
        found, buffer = [torch.empty_like(x) for x in saved[:5]], fused.solver.buffer
        p, weight, fit, positive, to_p, to_weight, to_fit, to_positive = map(
            as_volume, (*saved[:4], *found[:4])
        )
        edges, to_edges, later_edges = (as_volume(x, 3) for x in (saved[4], found[4], gradients[3]))
        later_field, later_fit, later_positive = map(as_volume, gradients[:3])
        sums = torch.empty_like(fused.sums)
        backward.advance(
            later_field, later_fit, later_positive, later_edges, fused.scales, RELAXATION, buffer
        )
        fused.solver.solve(*fused.system)
        backward.edges(
            buffer, weight, edges, later_edges, penalty, self._rescale, fused.scales, STIFFNESS,
            RELAXATION, self._spectrum.grid.periodic, to_weight, to_edges, sums,
        )  # fmt: skip
        backward.splits(
            buffer, p, fused.spread, fit, positive, later_fit, later_positive, penalty,
            self._rescale, RELAXATION, to_p, to_fit, to_positive, sums,
        )  # fmt: skip
        return *found, sums.view(2, len(p), -1).sum((0, 2)) / -penalty.square()


def trainable(
    first: Problem, start: State, *, keeps: bool = False
) -> Callable[[State, Problem], State]:
    """`step` for problems with the values of `first`.

    It works in place if nothing needs a gradient, unless the caller `keeps` states.
    """
    inputs = first.probabilities, first.weight, start.penalty
    is_learning = keeps or (torch.is_grad_enabled() and any(x.requires_grad for x in inputs))
    forward = autograd.kernels(SEGSALSA, *inputs)
    if not forward:
        return step
    fused = FusedStep(Problem(inputs[0].detach(), inputs[1].detach(), first.spectrum), forward)
    if not is_learning:
        return lambda state, _: fused(state, None)
    if not (backward := autograd.kernels(SEGSALSA_BACKWARD, *inputs)):
        return step

    def advance(state: State, problem: Problem) -> State:
        rule, p = _Rule(fused, problem.spectrum, backward, state), problem.probabilities
        field, fit, positive, edges = autograd.apply(
            rule, p, problem.weight.expand_as(p[:, :1]), *state[1:5]
        )
        return State(field, fit, positive, edges, state.penalty / state.rescale, *rule.last[1:])

    return advance


@backend.probe(SEGSALSA_BACKWARD)
def _probe(draws: Generator) -> list[Tensor]:
    found: list[Tensor] = []
    for shape, periodic in (((2, 3, 5, 7), False), ((1, 2, 2, 3, 5), True)):
        drawn = (
            draws.normal(*shape),
            draws.uniform(shape[0], 1, *shape[2:]),
            1 + draws.uniform(shape[0]),
        )
        logits, weight, penalty = inputs = [x.requires_grad_() for x in drawn]
        spectrum = Spectrum(Grid.of(logits, "periodic" if periodic else "reflect"), logits)
        with torch.enable_grad():
            problem = Problem(logits.softmax(1), weight, spectrum)
            state = problem.start(problem.probabilities, penalty)
            state = state._replace(rescale=state.rescale / 2)
            advance = trainable(problem, state)
            field = advance(advance(state, problem), problem).field
            found += torch.autograd.grad(field, inputs, draws.normal(*shape))
    return found
