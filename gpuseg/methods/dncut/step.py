"""The definition of DNCUT: Dinkelbach's iteration on the ratio of the augmented graph.

A source at +1 and a sink at −b are tied to every node by the priors p⁺ and p⁻ (equations 2 to 4):

    F(y) = yᵀLy + Σ p⁺(y − 1)² + p⁻(y + b)²
    G(y) = Σ (d + p⁺ + p⁻) y² + Σ p⁺ + b² p⁻ + anchor
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut.qp import Program

_SHIFT = 1e-5


class State(NamedTuple):
    """y, its ratio λ, its last move, and for how many steps the ratio has been falling."""

    field: Tensor
    ratio: Tensor
    move: Tensor
    streak: Tensor
    error: Tensor


@dataclass(frozen=True)
class Problem:
    """Priors are `(B, 1, *shape)`. `sink` is b, and `anchor` is c of the paper."""

    graph: Graph
    program: Program
    positive: Tensor
    negative: Tensor
    sink: Tensor | float = 1.0
    anchor: Tensor | float = 0.0

    @lazy
    def leak(self) -> Tensor:
        return self.positive + self.negative

    @lazy
    def mass(self) -> Tensor:
        """R."""
        return self.graph.degree + self.leak

    @lazy
    def pull(self) -> Tensor:
        """−m / 2."""
        return self.positive - self.sink * self.negative

    def ratio(self, field: Tensor) -> Tensor:
        """F / G."""
        ties = self.positive * (field - 1).square() + self.negative * (field + self.sink).square()
        cut = field * self.graph.laplacian(field) + ties
        volume = self.mass * field.square() + self.positive + self.sink**2 * self.negative
        return cut.flatten(1).sum(1) / (volume.flatten(1).sum(1) + self.anchor).clamp(min=1e-30)

    @lazy
    def convex_up_to(self) -> Tensor:
        """A λ below which Q − λR stays positive: a far tighter α than Theorem 1's.

        For any v > 0, min (Qv) / (Rv) is at most the least eigenvalue (Collatz and Wielandt).
        Inverse iteration gives a v for which that is close.
        """
        # The shift keeps a part of the graph with no marks and no prior from being singular.
        leak = self.leak + _SHIFT * self.mass
        first = self.program.inverse(leak, self.mass)
        first = first / per_sample_view(first.flatten(1).amax(1).clamp(min=1e-15), first)
        second = self.program.inverse(leak, self.mass * first)
        bounds = torch.where(second > 1e-15, first / second.clamp(min=1e-15), 1).nan_to_num(0)
        return 0.98 * (bounds.flatten(1).amin(1) - _SHIFT).clamp(min=0)

    def start(self, field: Tensor) -> State:
        ones = field.new_ones(field.shape[0])
        return State(field, self.ratio(field), torch.zeros_like(field), 0 * ones, ones)


def step(state: State, problem: Problem) -> State:
    """One Dinkelbach iteration (Algorithm 1): minimise F − λG.

    Whatever part of λ would make that program concave is linearised, a little ahead of the last
    field. A step that does not lower the ratio is dropped, so any start and any constraints work.
    """
    ratio = per_sample_view(state.ratio, state.field)
    kept = ratio.minimum(per_sample_view(problem.convex_up_to, ratio))
    ahead = state.field + per_sample_view(state.streak / (state.streak + 2), ratio) * state.move
    right = problem.pull + (ratio - kept) * problem.mass * ahead
    field = problem.program.minimum(problem.leak - kept * problem.mass, right, state.field)
    reached = problem.ratio(field)
    better = reached < state.ratio
    field = field.where(per_sample_view(better, field), state.field)
    # A long run of small falls has as long a way still to go. A step that overshot is tried again.
    fall = (1 - reached / state.ratio.clamp(min=1e-30)).detach() * (state.streak + 1)
    overshot = (state.streak > 0) & (kept < ratio).flatten()
    error = torch.where(better, fall, state.error * overshot)
    return State(
        field,
        reached.where(better, state.ratio),
        field - state.field,
        (state.streak + 1) * better,
        error,
    )


def descend(
    problem: Problem, start: Tensor, *, tol: float, max_iter: int
) -> tuple[Outcome[State], Tensor]:
    """Iterate from the field `start`. Also returns the ratio there and after each step."""
    first = problem.start(start)
    costs, frozen = [first.ratio], freezing(lambda state: step(state, problem))

    def advance(state: State, running: Tensor | None) -> State:
        state = frozen(state, running)
        costs.append(state.ratio)
        return state

    outcome = iterate(advance, first, tol=tol, max_iter=max_iter, name="dncut")
    return outcome, torch.stack(costs, 1)
