"""The errors and warnings that gpuseg raises."""

import importlib
import sys
import warnings
from types import FrameType, ModuleType


class InputError(ValueError):
    """An argument or a file that cannot be used. The message says what would work."""


class ConvergenceWarning(UserWarning):
    """A solver stopped at its iteration limit before it met its tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in gpuseg we are."""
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
            f'this needs {module}: run pip install ".[{extra}]" in the gpuseg folder'
        ) from error
