"""Run a C function on PyTorch's own OpenMP threads. A second pool would fight them for the cores."""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

# OpenMP hangs in a child that was forked after it had started its threads.
_is_forked = False


def usable(wanted: int) -> int:
    """As many threads as are `wanted` and as PyTorch is set to use, and at least one."""
    if wanted < 2 or _is_forked:
        return 1
    import torch

    return min(wanted, torch.get_num_threads())


def run(entry: Callable[[Any], None], argument: object, count: int) -> None:
    """Call `entry(argument)` on at least `count` threads, this one among them, and wait for all."""
    if count == 1:
        entry(argument)
    elif start_team := openmp():
        # The whole team, since OpenMP ends the threads that a smaller one leaves out.
        start_team(entry, argument, 0, 0)
    else:
        others = [_pool().submit(entry, argument) for _ in range(count - 1)]
        try:
            entry(argument)
        finally:
            for other in others:
                other.result()


@functools.cache
def openmp() -> Any:
    """`GOMP_parallel` of the library that PyTorch has loaded, or None. LLVM's and Intel's have it too."""
    import torch

    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    function.restype = None
    return function


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "gpuseg-kernel")


def _note_fork() -> None:
    global _is_forked
    _is_forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
