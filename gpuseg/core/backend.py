"""The one place that chooses between plain PyTorch and the fused kernels."""

import functools
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")

_BACKENDS = ("auto", "torch", "numba")
_forced: ContextVar[str | None] = ContextVar("gpuseg_backend", default=None)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Force a back end inside a `with` block, for this thread.

    Args:
        name: `"torch"` for plain PyTorch, `"numba"` for the fused CPU kernels, or `"auto"`, which
            takes the kernels for CPU tensors that need no gradient. The environment variable
            `GPUSEG_BACKEND` sets the same for the whole process.

    Example:
        >>> import gpuseg, torch
        >>> with gpuseg.use_backend("torch"):
        ...     gpuseg.smooth(torch.eye(8)).image.shape
        torch.Size([8, 8])
    """
    checks.choice("backend", name, _BACKENDS)
    token = _forced.set(name)
    try:
        yield
    finally:
        _forced.reset(token)


def kernels(module: str, *tensors: Tensor | None) -> Any:
    """The kernel module of that name for work on `tensors`, or None for plain PyTorch."""
    given = [tensor for tensor in tensors if tensor is not None]
    if not checks.readable(given[0]) or given[0].numel() == 0:
        return None
    name = _forced.get() or os.environ.get("GPUSEG_BACKEND") or "auto"
    checks.choice("GPUSEG_BACKEND", name, _BACKENDS)
    if name == "torch":
        return None
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
        obstacle = "gives no gradients"
    elif given[0].device.type != "cpu":
        obstacle = f"cannot run on {given[0].device}"
    else:
        return importlib.import_module(f"gpuseg_kernels.cpu.{module}")
    if name != "auto":
        raise InputError(f"the back end {name!r} {obstacle}; use 'auto' or 'torch'")
    return None


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with autocast off: the solvers lose their accuracy in 16 bits."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with ExitStack() as stack:
            for device in ("cpu", "cuda", "mps"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    return wrapper
