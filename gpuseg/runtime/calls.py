"""Which CPU kernels a call may use. It never waits for the compiler, and never changes its mind."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

import torch

from gpuseg.runtime import contention

_Key: TypeAlias = tuple[str, torch.dtype | None]

# The operators that the outermost running call has found missing, or None outside any call.
_missing: ContextVar[set[_Key] | None] = ContextVar("gpuseg_missing_kernels", default=None)
# `torch.utils.checkpoint` runs a layer again, and fails if it then saves other tensors. So what was
# missing under its hooks stays so under them.
_missing_under_hooks: set[_Key] = set()


@contextmanager
def one_call() -> Iterator[None]:
    """Inside, an operator whose kernels were missing once stays on plain PyTorch."""
    contention.adapt()
    if _missing.get() is not None:
        yield
        return
    token = _missing.set(set())
    try:
        yield
    finally:
        _missing.reset(token)


def has_kernels(operator: str, dtype: torch.dtype | None) -> bool:
    """If not, they are compiled in the background for later calls."""
    from gpuseg_kernels.launch import library

    key, missing = (operator, dtype), _missing.get()
    if missing and key in missing:
        return False
    if key in _missing_under_hooks and _has_saving_hooks():
        return False
    if library.is_ready(operator, dtype):
        return True
    if missing is not None:
        missing.add(key)
    if _has_saving_hooks():
        _missing_under_hooks.add(key)
    return False


def _has_saving_hooks() -> bool:
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True
