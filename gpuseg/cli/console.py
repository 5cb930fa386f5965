"""What the commands print. Facts go to standard output, and all else to standard error."""

import gc
import json
import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


def say(message: str) -> None:
    """Control codes, as a file's name may hold, are shown and not obeyed."""
    print("".join(x if x.isprintable() else ascii(x)[1:-1] for x in message), file=sys.stderr)


def complain(message: str) -> None:
    say("gpuseg: " + message.replace("\n", " "))


def print_facts(facts: dict[str, object]) -> None:
    """Past the progress bar, which would wrap the line."""
    stream = getattr(sys.stdout, "rich_proxied_file", sys.stdout)
    if stream is not sys.stdout:
        print("\r\x1b[K", end="", file=sys.__stderr__, flush=True)
    print(json.dumps(facts), file=stream, flush=True)


class _Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show each warning as one line, say when kernels compile, and keep the decoders quiet."""
    levels = {"gpuseg_kernels": logging.INFO} | dict.fromkeys(
        ("tifffile", "imagecodecs", "spectral", "nibabel.global"), logging.CRITICAL
    )
    before, handler = {name: logging.getLogger(name).level for name in levels}, _Saying()
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)
    logging.getLogger("gpuseg_kernels").addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: complain(str(message))
            yield
    finally:
        logging.getLogger("gpuseg_kernels").removeHandler(handler)
        for name, level in before.items():
            logging.getLogger(name).setLevel(level)


def collect_again() -> None:
    """With the first result, start-up is over, and garbage is collected as usual."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()


class Bar:
    """A line for the inputs, and one for the frames of a clip. With no display it does nothing."""

    def __init__(self, display: Any = None) -> None:
        self._display, self._since = display, 0.0
        if display:
            self._inputs = display.add_task("inputs", total=None, speed="")
            self._frames = display.add_task("frames", visible=False, speed="")

    def finished_one(self, total: int) -> None:
        collect_again()
        if self._display:
            self._display.update(self._inputs, total=total, advance=1)

    def at_frame(self, count: int, stated: int | None) -> None:
        collect_again()
        if not self._display:
            return
        if count == 1:
            self._since = time.perf_counter()
            self._display.reset(self._frames, visible=True, speed="")
        seconds = time.perf_counter() - self._since
        speed = f"{count / seconds:.1f} frames/s" if seconds > 0.5 else ""
        self._display.update(
            self._frames, completed=count, total=stated and max(stated, count), speed=speed
        )


@contextmanager
def progress() -> Iterator[Bar]:
    """It shows only if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield Bar()
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.SpinnerColumn(), "{task.description}", bars.BarColumn(), bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(), "{task.fields[speed]}",
        console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty(),
    ) as display:  # fmt: skip
        yield Bar(display)


def counted(items: Sequence[T]) -> Iterator[T]:
    """Iterate under a progress bar."""
    with progress() as bar:
        for item in items:
            yield item
            bar.finished_one(len(items))
