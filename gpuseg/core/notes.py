"""Tell the user of each guess about what the input is."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar

import torch

from gpuseg.core.errors import warn

P = ParamSpec("P")
R = TypeVar("R")


class Note(NamedTuple):
    """A guess about what the input is. The manual's table of guesses lists every kind.

    Attributes:
        kind: A short name for programs, such as `"padding"` or `"hot_pixels"`.
        message: What was guessed, and the option that turns the guess off.
    """

    kind: str
    message: str

    def __str__(self) -> str:
        return self.message


# One list for each enclosing call, since a method may call another.
_collectors: ContextVar[tuple[list[Note], ...]] = ContextVar("gpuseg_notes", default=())


def record(kind: str, message: str) -> None:
    """Add a note to the result of the call that is running."""
    for notes in _collectors.get():
        notes.append(Note(kind, message))


def record_and_warn(kind: str, message: str) -> None:
    """For a guess that is rare, and costly if it is wrong."""
    record(kind, message)
    warn(message)


@contextmanager
def collected_notes() -> Iterator[list[Note]]:
    """The notes that this thread records inside the block."""
    notes: list[Note] = []
    token = _collectors.set((*_collectors.get(), notes))
    try:
        yield notes
    finally:
        _collectors.reset(token)


def with_notes(method: Callable[P, R]) -> Callable[P, R]:
    """Put the notes that are recorded during a call into its `Result`."""

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():  # No value is read then, so nothing is guessed from one.
            return method(*args, **kwargs)
        with collected_notes() as notes:
            result = method(*args, **kwargs)
        if result is not None:  # A stream has ended.
            # A result is frozen, but nobody else has this one yet.
            object.__setattr__(result, "notes", tuple(dict.fromkeys(notes)))
        return result

    return wrapper
