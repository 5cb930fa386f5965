"""What the commands print. Facts go to standard output, and all else to standard error."""

import gc
import json
import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")


_KERNEL_LOGGER = "gpuseg_kernels"
_DECODER_LOGGERS = ("tifffile", "imagecodecs", "spectral", "nibabel.global")
# A rate that is measured over less time than this jumps about.
_MIN_RATE_SECONDS = 0.5


def inform(message: str) -> None:
    """Control codes, as a file's name may hold, are shown and not obeyed."""
    print("".join(map(_printable, message)), file=sys.stderr)


def _printable(character: str) -> str:
    return character if character.isprintable() else ascii(character).strip("'")


def complain(message: str) -> None:
    inform("gpuseg: " + message.replace("\n", " "))


def print_facts(facts: dict[str, object]) -> None:
    """Past the progress bar, which would wrap the line."""
    stream = getattr(sys.stdout, "rich_proxied_file", sys.stdout)
    if stream is not sys.stdout:
        print("\r\x1b[K", end="", file=sys.__stderr__, flush=True)
    print(json.dumps(facts), file=stream, flush=True)


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        inform(record.getMessage())


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show each warning as one line, announce compiling, and keep the decoders quiet.

    A job's reports carry gpuseg's warnings. Those of other libraries, from any thread, come here.
    This changes the warning filters of the whole process, so only the program's entry may use it,
    round everything and before any thread starts.
    """
    with _plain_logging(), warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: complain(str(message))
        yield


@contextmanager
def _plain_logging() -> Iterator[None]:
    levels = {_KERNEL_LOGGER: logging.INFO} | dict.fromkeys(_DECODER_LOGGERS, logging.CRITICAL)
    previous_levels = {name: logging.getLogger(name).level for name in levels}
    handler = _ConsoleHandler()
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)
    logging.getLogger(_KERNEL_LOGGER).addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger(_KERNEL_LOGGER).removeHandler(handler)
        for name, level in previous_levels.items():
            logging.getLogger(name).setLevel(level)


def resume_garbage_collection() -> None:
    """With the first result, start-up is over, and garbage is collected as usual."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()


class Bar:
    """A line for the inputs, and one for the frames of a clip. With no display it does nothing."""

    def __init__(self, display: "Progress | None" = None) -> None:
        self._display = display
        self._since = 0.0
        if display:
            self._inputs = display.add_task("inputs", total=None, speed="")
            self._frames = display.add_task("frames", visible=False, speed="")

    def finished_one(self, total: int) -> None:
        resume_garbage_collection()
        if self._display:
            self._display.update(self._inputs, total=total, advance=1)

    def at_frame(self, count: int, stated: int | None) -> None:
        resume_garbage_collection()
        if not self._display:
            return
        if count == 1:
            self._since = time.perf_counter()
            self._display.reset(self._frames, visible=True, speed="")
        seconds = time.perf_counter() - self._since
        speed = f"{count / seconds:.1f} frames/s" if seconds > _MIN_RATE_SECONDS else ""
        total = max(stated, count) if stated else stated  # A header may state too few frames.
        self._display.update(self._frames, completed=count, total=total, speed=speed)


@contextmanager
def progress() -> Iterator[Bar]:
    """It shows only if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield Bar()
        return
    from rich import progress as bars
    from rich.console import Console

    display = bars.Progress(
        bars.SpinnerColumn(),
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        "{task.fields[speed]}",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
    with display:
        yield Bar(display)


def counted(items: Sequence[T]) -> Iterator[T]:
    """Iterate under a progress bar."""
    with progress() as bar:
        for item in items:
            yield item
            bar.finished_one(len(items))
