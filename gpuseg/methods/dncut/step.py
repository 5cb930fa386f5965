"""The definition of DNCUT: Dinkelbach's iteration on the ratio of the augmented graph.

A source at +1 and a sink at −b are joined to every node by the terminal weights p⁺ and p⁻
(equations 2 to 4):

    F(y) = yᵀLy + Σ p⁺(y − 1)² + p⁻(y + b)²
    G(y) = Σ (d + p⁺ + p⁻) y² + Σ p⁺ + b² p⁻ + c
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut import defaults
from gpuseg.methods.dncut.qp import Program

_TINY = 1e-15


class TerminalWeights(NamedTuple):
    """The edges from each node to the source and to the sink: p⁺ and p⁻, `(B, 1, *shape)`."""

    positive: Tensor
    negative: Tensor


class State(NamedTuple):
    """y, its ratio λ, its last move, and for how many steps the ratio has been falling."""

    field: Tensor
    ratio: Tensor
    move: Tensor
    streak: Tensor
    error: Tensor


@dataclass(frozen=True)
class Problem:
    """The ratio F / G, and the `program` that minimises over the feasible fields.

    `sink` is b of the paper, and `volume_offset` is c.
    """

    graph: Graph
    program: Program
    terminals: TerminalWeights
    sink: Tensor | float = 1.0
    volume_offset: Tensor | float = 0.0

    @lazy
    def leak(self) -> Tensor:
        """Q − L, which is diagonal."""
        return self.terminals.positive + self.terminals.negative

    @lazy
    def mass(self) -> Tensor:
        """R, which is diagonal."""
        return self.graph.degree + self.leak

    @lazy
    def pull(self) -> Tensor:
        """−m / 2."""
        return self.terminals.positive - self.sink * self.terminals.negative

    def ratio(self, field: Tensor) -> Tensor:
        """F / G."""
        positive, negative = self.terminals
        terminal_cut = positive * (field - 1).square() + negative * (field + self.sink).square()
        cuts = field * self.graph.laplacian(field) + terminal_cut
        volumes = self.mass * field.square() + positive + self.sink**2 * negative
        cut = cuts.flatten(1).sum(1)
        volume = volumes.flatten(1).sum(1) + self.volume_offset
        return cut / volume.clamp(min=1e-30)

    @lazy
    def convex_up_to(self) -> Tensor:
        """A λ below which Q − λR stays positive: a far tighter α than Theorem 1's.

        For any v > 0, min (Qv) / (Rv) is at most the least eigenvalue (Collatz and Wielandt).
        Inverse iteration gives a v for which that is close.
        """
        # The shift keeps a part of the graph with no marks and no prior from being singular.
        leak = self.leak + defaults.EIGENVALUE_SHIFT * self.mass
        first = self.program.inverse(leak, self.mass)
        first = first / per_sample_view(first.flatten(1).amax(1).clamp(min=_TINY), first)
        second = self.program.inverse(leak, self.mass * first)
        quotients = torch.where(second > _TINY, first / second.clamp(min=_TINY), 1).nan_to_num(0)
        bound = quotients.flatten(1).amin(1) - defaults.EIGENVALUE_SHIFT
        return defaults.CONVEXITY_MARGIN * bound.clamp(min=0)

    def least_cut(self) -> Tensor:
        """The field that minimises F alone, which is Dinkelbach's step at λ = 0."""
        return self.program.minimum(self.leak, self.pull)

    def state_at(self, field: Tensor) -> State:
        """The state from which to iterate."""
        return State(
            field=field,
            ratio=self.ratio(field),
            move=torch.zeros_like(field),
            streak=field.new_zeros(field.shape[0]),
            error=field.new_ones(field.shape[0]),
        )


def step(state: State, problem: Problem) -> State:
    """One Dinkelbach iteration (Algorithm 1): minimise F − λG.

    Whatever part of λ would make that program concave is linearised, at a field extrapolated from
    the last two. A step that does not lower the ratio is dropped, so any initialisation and any
    constraints work.
    """
    ratio = per_sample_view(state.ratio, state.field)
    convex_part = ratio.minimum(per_sample_view(problem.convex_up_to, ratio))
    momentum = state.streak / (state.streak + defaults.MOMENTUM_DELAY)
    extrapolated = state.field + per_sample_view(momentum, ratio) * state.move

    right = problem.pull + (ratio - convex_part) * problem.mass * extrapolated
    leak = problem.leak - convex_part * problem.mass
    candidate = problem.program.minimum(leak, right, state.field)
    reached = problem.ratio(candidate)
    is_better = reached < state.ratio
    field = candidate.where(per_sample_view(is_better, candidate), state.field)

    # After a long run of small falls, about as many are still to come.
    fall = (1 - reached / state.ratio.clamp(min=1e-30)).detach() * (state.streak + 1)
    # A dropped step ends the iteration, unless momentum may be to blame. Then it is tried without.
    has_overshot = (state.streak > 0) & (convex_part < ratio).flatten()
    error = torch.where(is_better, fall, state.error * has_overshot)
    return State(
        field=field,
        ratio=reached.where(is_better, state.ratio),
        move=field - state.field,
        streak=(state.streak + 1) * is_better,
        error=error,
    )
