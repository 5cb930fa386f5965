"""Compile, cache and launch Numba kernels under PyTorch's thread setting."""

import contextlib
import functools
import logging
import os
import sys
import threading
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, TypeAlias

import numba
import numpy as np
import torch
from numba.core import event

Array: TypeAlias = np.ndarray[Any, Any]

_PACKAGE = "gpuseg_kernels"
# Reassociation lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}

# Numba's fallback thread pool aborts the process if two threads enter it at once.
_pool = threading.Lock()
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that kernels are being compiled. One that comes from the cache is no event."""

    was_shown = False

    def on_start(self, started: Any) -> None:
        if not self.was_shown and started.data["dispatcher"].py_func.__module__.startswith(
            _PACKAGE
        ):
            self.was_shown = True
            # With no logging set up, only a warning shows, and only a terminal should get it.
            level = logging.WARNING if sys.stderr and sys.stderr.isatty() else logging.INFO
            logging.getLogger(_PACKAGE).log(
                level, "Compiling gpuseg's kernels for this machine. Later runs will skip this."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def is_interpreted() -> bool:
    """Whether `NUMBA_DISABLE_JIT` is set, so that kernels run as Python, for a debugger."""
    return bool(numba.config.DISABLE_JIT)


def piece(function: Callable[..., Any]) -> Any:
    """A part of a kernel. Keep it in the kernel's file: the cache only sees edits to that file."""
    # If it were left as a call, the run that compiles would use another copy of it than the runs that
    # load the cache, and the two would round differently.
    return numba.njit(forceinline=True, **_OPTIONS)(function)


class kernel:  # noqa: N801 - used as a decorator
    """A function whose `prange` loop runs on `torch.get_num_threads()` threads.

    Tensor arguments arrive as arrays that share their memory. With one thread, and in a forked
    child, where OpenMP cannot be used, a serial twin runs and no thread pool is touched.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._serial = _compile(function, parallel=False)
        self._parallel = _compile(function, parallel=True)

    def __call__(self, *arguments: object) -> None:
        arrays, threads = _arrays(arguments), torch.get_num_threads()
        if threads == 1 or _forked or is_interpreted():
            self._serial(*arrays)
            return
        with _pool:
            if threads >= numba.config.NUMBA_NUM_THREADS:
                self._parallel(*arrays)
            else:
                before = numba.get_num_threads()
                numba.set_num_threads(threads)
                try:
                    self._parallel(*arrays)
                finally:
                    numba.set_num_threads(before)
            # Starting Numba's pool resets the OpenMP setting that it shares with PyTorch.
            if torch.get_num_threads() != threads:
                torch.set_num_threads(threads)

    def is_compiled(self) -> bool:
        """Whether the twin that a call would take is in memory or in the cache."""
        if is_interpreted():
            return False
        alone = isinstance(self, serial) or torch.get_num_threads() == 1 or _forked
        twin = self._serial if alone else self._parallel
        index = getattr(twin._cache, "_cache_file", None)
        return bool(twin.signatures or (index and index._load_index()))


@functools.cache
def is_compiled(module: object) -> bool:
    """Whether any kernel of the `module` was, when this was first asked."""
    return any(x.is_compiled() for x in vars(module).values() if isinstance(x, kernel))


class serial(kernel):  # noqa: N801 - used as a decorator
    """A kernel with too little work to share among threads."""

    def __call__(self, *arguments: object) -> None:
        self._serial(*_arrays(arguments))


def _arrays(arguments: Sequence[object]) -> list[object]:
    return [a.numpy(force=True) if isinstance(a, torch.Tensor) else a for a in arguments]


def _if_writable(save: Callable[..., None]) -> Callable[..., None]:
    def attempt(*arguments: object) -> None:
        with contextlib.suppress(OSError):
            save(*arguments)

    return attempt


def _compile(function: Any, *, parallel: bool) -> Any:
    if is_interpreted():
        # Compiled code divides by zero and overflows in silence too.
        return np.errstate(all="ignore")(function)
    # The cache is keyed by name and ignores options, so each twin needs a name of its own.
    twin = FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ += "_parallel" if parallel else "_serial"
    # Only the outer loop: threading each slice assignment too would multiply the compile time.
    only_prange = dict.fromkeys(
        ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"),
        False,
    )
    compiled = numba.njit(parallel=parallel and only_prange, nogil=True, **_OPTIONS)(twin)
    # Where neither the install folder nor the user's cache can be written, compile on each run.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
        # So too where the disk turns out to be full.
        compiled._cache.save_overload = _if_writable(compiled._cache.save_overload)
    return compiled
