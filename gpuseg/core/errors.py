"""The errors and warnings that gpuseg raises."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType

_collector: ContextVar[list[Warning] | None] = ContextVar("gpuseg_warnings", default=None)


class InputError(ValueError):
    """An argument or a file that cannot be used. The message says what would work."""


class CallError(InputError):
    """Arguments of a job that do not fit together. Nothing has been read or written yet."""


class ConvergenceWarning(UserWarning):
    """A solver stopped at its iteration limit before it met its tolerance."""


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Put gpuseg's warnings from this thread in a list, in place of showing them.

    `warnings.catch_warnings` would change the filters of every other thread too.
    """
    collected: list[Warning] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in gpuseg we are."""
    if (collected := _collector.get()) is not None:
        collected.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("gpuseg", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module}, of the extra gpuseg[{extra}]: run pip install ".[{extra}]" '
            "in the gpuseg folder"
        ) from error


def describe(error: Exception) -> str:
    """A failure in one line."""
    if isinstance(error, OSError) and error.strerror:
        return f"cannot write {error.filename2 or error.filename or 'a file'}: {error.strerror}"
    if isinstance(error, InputError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
