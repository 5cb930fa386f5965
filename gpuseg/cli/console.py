"""What the commands print. Facts go to standard output, and all else to standard error."""

import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


def say(message: str) -> None:
    print(message, file=sys.stderr)


def complain(message: str) -> None:
    say("gpuseg: " + " ".join(message.splitlines()))


def describe(error: Exception) -> str:
    """An expected failure in one line."""
    if isinstance(error, OSError) and error.strerror:
        return f"cannot write {error.filename2 or error.filename or 'a file'}: {error.strerror}"
    return str(error) or "out of memory"


def print_facts(facts: dict[str, object]) -> None:
    print(json.dumps(facts), flush=True)


@contextmanager
def plain_warnings(subject: object) -> Iterator[None]:
    """Show each warning as one line that names the input."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: complain(f"{subject}: {message}")
        yield


def progress(items: Sequence[T], description: str) -> Iterator[T]:
    """Iterate under a progress bar, if standard error is a terminal."""
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(), description, bars.BarColumn(),
        bars.MofNCompleteColumn(), bars.TimeElapsedColumn(),
    )  # fmt: skip
    with bars.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not sys.stderr.isatty(),
    ) as bar:
        yield from bar.track(items)
