"""The one iteration loop. Each sample of a batch stops by its own test."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import torch
from torch import Tensor

from gpuseg.core import checks, execution
from gpuseg.core.errors import ConvergenceWarning, warn
from gpuseg.core.tensors import per_sample_view

# Reading a flag from an accelerator stalls its queue, so the host looks only this often.
_LOOK_EVERY = 8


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
    host looks after each.
    """
    can_look = tol > 0 and checks.readable(state.error)
    look_every = _LOOK_EVERY if execution.is_queued(state.error) and not costly else 1
    running = torch.ones_like(state.error, dtype=torch.bool)
    # Steps that all samples are known to take are counted on the host.
    all_run, shared, others = True, 0, []
    for count in range(1, max_iter + 1 if len(running) else 0):
        state = advance(state, None if all_run else running)
        if all_run:
            shared += 1
        else:
            others.append(running)
        is_looking = can_look and count % look_every == 0
        if is_looking and all_run:
            met = [error < tol for error in state.error.tolist()]
            if all(met):
                return Outcome(state, running, _steps_taken(running, shared, others))
            if not any(met):
                continue
        if tol > 0:
            running = running > (state.error < tol)  # "And not", in one launch.
            all_run = False
        if is_looking:
            flags = running.tolist()
            if not any(flags):
                break
            all_run = all(flags)
    else:
        if name:
            warn_if_short(name, ~running, tol, max_iter)
    return Outcome(state, ~running, _steps_taken(running, shared, others))


def _steps_taken(like: Tensor, shared: int, others: list[Tensor]) -> Tensor:
    if others:
        return torch.stack(others).sum(0) + shared
    return torch.full_like(like, shared, dtype=torch.int64)


def warn_if_short(name: str, converged: Tensor, tol: float, max_iter: int) -> None:
    """Warn if any sample of the method `name` stopped before it met `tol`."""
    if tol > 0 and checks.readable(converged) and not converged.all():
        warn(
            f"{name} stopped at max_iter={max_iter} with {int((~converged).sum())} of "
            f"{len(converged)} samples short of tol={tol:g}; raise max_iter, or tol",
            ConvergenceWarning,
        )
