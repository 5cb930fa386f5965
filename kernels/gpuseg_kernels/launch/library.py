"""The CPU kernels that this process has loaded, and the ways to get more."""

import logging
import os
import sys
import threading
from typing import TYPE_CHECKING

from gpuseg_kernels.launch import background, cache, machine_code
from gpuseg_kernels.launch.cache import Unit
from gpuseg_kernels.launch.machine_code import Entry, ObjectCode

if TYPE_CHECKING:
    import torch

_loaded: "dict[tuple[str, torch.dtype | None], dict[str, Entry]]" = {}
_compiling = threading.Lock()
_was_announced = False


def is_interpreted() -> bool:
    """Whether `NUMBA_DISABLE_JIT` is set, so that kernels run as Python, for a debugger."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def compiled(operator: str, dtype: "torch.dtype | None") -> dict[str, Entry]:
    """Its kernels by name. If they are not in the cache, this waits while they are compiled here."""
    if (operator, dtype) not in _loaded:
        unit = _unit(operator, dtype)
        with _compiling:
            code = _finished(unit) or _compile_here(unit)
        _loaded[operator, dtype] = machine_code.load(code)
    return _loaded[operator, dtype]


def is_ready(operator: str, dtype: "torch.dtype | None") -> bool:
    """Whether `compiled` would not wait. If it would, the kernels are ordered from the background."""
    if (operator, dtype) in _loaded:
        return True
    unit = _unit(operator, dtype)
    if background.is_pending(unit):
        return False
    if code := _finished(unit):
        _loaded[operator, dtype] = machine_code.load(code)
        return True
    background.order(unit)
    return False


def _unit(operator: str, dtype: "torch.dtype | None") -> Unit:
    """`dtype` is None for an operator that takes no floating type."""
    return Unit(operator, str(dtype or "float32").removeprefix("torch."))


def _finished(unit: Unit) -> ObjectCode | None:
    return background.result(unit) or cache.read(unit)


def _compile_here(unit: Unit) -> ObjectCode:
    from gpuseg_kernels.launch.compiler import compile_unit

    _announce()
    code = compile_unit(unit)
    cache.write(unit, code)
    return code


def _announce() -> None:
    global _was_announced
    if _was_announced:
        return
    _was_announced = True
    # With no logging set up, only a warning shows, and only a terminal should get it.
    level = logging.WARNING if sys.stderr and sys.stderr.isatty() else logging.INFO
    logging.getLogger("gpuseg_kernels").log(
        level, "Compiling gpuseg's kernels for this machine. Later runs will skip this."
    )


def _unlock_in_child() -> None:
    global _compiling
    _compiling = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_in_child)
