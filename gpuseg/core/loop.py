"""The one iteration loop. Each sample of a batch stops by its own test."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import torch
from torch import Tensor

from gpuseg.core import checks, execution
from gpuseg.core.errors import ConvergenceWarning, warn
from gpuseg.core.tensors import per_sample_view

# Reading a flag from an accelerator stalls its queue, so the host reads only this often.
_READ_EVERY = 8


class State(Protocol):
    """A named tuple of tensors that lead with the batch axis. Unused fields are None."""

    @property
    def error(self) -> Tensor:
        """What the stop test compares with `tol`, one value a sample."""

    def __iter__(self) -> Iterator[Any]: ...


S = TypeVar("S", bound=State)

# Takes the state and which samples still run (None for all), and leaves the others as they are.
Advance: TypeAlias = Callable[[S, Tensor | None], S]


class Outcome(NamedTuple, Generic[S]):
    """The last state of each sample, whether it met `tol`, and the steps it took."""

    state: S
    converged: Tensor
    iterations: Tensor


def freezing(step: Callable[[S], S]) -> Advance[S]:
    """Fit a pure step for the loop. Fused steps skip finished samples themselves."""

    def advance(state: S, running: Tensor | None) -> S:
        following = step(state)
        if running is None:
            return following
        fields = (
            new if new is old else torch.where(per_sample_view(running, new), new, old)
            for new, old in zip(following, state, strict=True)
        )
        return type(state)(*fields)

    return advance


def steps_between_reads(like: Tensor) -> int:
    """How often a loop on that device looks at its stop test."""
    return _READ_EVERY if execution.is_queued(like) else 1


def iterate(
    advance: Advance[S],
    state: S,
    *,
    tol: float,
    max_iter: int,
    name: str | None = None,
    costly: bool = False,
) -> Outcome[S]:
    """Step until each sample's error is under `tol`, at most `max_iter` times.

    `tol=0` takes exactly `max_iter` steps and reads nothing back. With the `name` of a method,
    stopping short of `tol` warns; inner solvers give none. A `costly` step outweighs a stall, so the
    host reads the errors after each.
    """
    can_read = tol > 0 and checks.readable(state.error)
    read_every = 1 if costly else steps_between_reads(state.error)
    progress = _Progress(state.error)
    if len(state.error) == 0:
        return progress.outcome(state)
    for count in range(1, max_iter + 1):
        state = advance(state, progress.count_step())
        if can_read and count % read_every == 0:
            if progress.read_errors(state.error, tol):
                return progress.outcome(state)
        elif tol > 0:
            progress.retire(state.error, tol)
    outcome = progress.outcome(state)
    if name:
        warn_if_short(name, outcome.converged, tol, max_iter)
    return outcome


class _Progress:
    """Which samples still run, and how many steps each has taken, in as few launches as can be."""

    def __init__(self, error: Tensor) -> None:
        self._running = torch.ones_like(error, dtype=torch.bool)
        # While the host knows that all samples run, it counts their steps by itself.
        self._all_run = True
        self._stopped_together = False
        self._shared_steps = 0
        self._other_steps: list[Tensor] = []

    def count_step(self) -> Tensor | None:
        """The samples that take the next step, or None for all."""
        if self._all_run:
            self._shared_steps += 1
            return None
        self._other_steps.append(self._running)
        return self._running

    def retire(self, error: Tensor, tol: float) -> None:
        """Stop the samples that have met `tol`, with no read."""
        self._running = self._running > (error < tol)  # "And not", in one launch.
        self._all_run = False

    def read_errors(self, error: Tensor, tol: float) -> bool:
        """`retire`, and whether all samples have now stopped."""
        if self._all_run:
            met = [value < tol for value in error.tolist()]
            self._stopped_together = all(met)
            if all(met) or not any(met):
                return self._stopped_together
        self.retire(error, tol)
        running = self._running.tolist()
        self._all_run = all(running)
        return not any(running)

    def outcome(self, state: S) -> Outcome[S]:
        # Samples that stopped together were never retired, so their flags are all true as they are.
        converged = self._running if self._stopped_together else ~self._running
        if self._other_steps:
            steps = torch.stack(self._other_steps).sum(0) + self._shared_steps
        else:
            steps = torch.full_like(converged, self._shared_steps, dtype=torch.int64)
        return Outcome(state, converged, steps)


def warn_if_short(name: str, converged: Tensor, tol: float, max_iter: int) -> None:
    """Warn if any sample of the method `name` stopped before it met `tol`."""
    if tol > 0 and checks.readable(converged) and not converged.all():
        warn(
            f"{name} stopped at max_iter={max_iter} with {int((~converged).sum())} of "
            f"{len(converged)} samples short of tol={tol:g}; raise max_iter, or tol",
            ConvergenceWarning,
        )
