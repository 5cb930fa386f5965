"""The one place that chooses between plain PyTorch and the fused kernels."""

import functools
import importlib.util
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks, execution
from gpuseg.core.errors import InputError, warn
from gpuseg.core.random import Generator
from gpuseg.runtime import calls, contention
from gpuseg.runtime.precision import full_precision
from gpuseg_kernels.interface import Kernels, Operator

# Runs the code that uses an operator, on tiny input from the generator, and returns what came out.
Probe: TypeAlias = Callable[[Generator], Sequence[Tensor]]

PROBES: dict[str, Probe] = {}
_SWEEPING: set[str] = set()
# Whether each Triton operator passed its check on each device.
_sound: dict[tuple[str, torch.device], bool] = {}
_checking = threading.RLock()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Force a back end inside a `with` block, for this thread.

    Args:
        name: `"torch"` for plain PyTorch, `"numba"` for the fused CPU kernels, `"triton"` for the
            CUDA ones, or `"auto"`, which takes a device's kernels where they can give the gradients
            that are needed. The environment variable `GPUSEG_BACKEND` sets the same for the whole process.
            Only `"auto"` does without CPU kernels while another process compiles them. `"numba"`
            waits for them, so that every call rounds alike.

    Examples:
        >>> import gpuseg, torch
        >>> with gpuseg.use_backend("torch"):
        ...     gpuseg.smooth(torch.eye(8)).image.shape
        torch.Size([8, 8])
    """
    checks.choice("backend", name, execution.BACKENDS)
    token = execution.forced_backend.set(name)
    try:
        yield
    finally:
        execution.forced_backend.reset(token)


def kernels(operator: Operator[Kernels], *tensors: Tensor | None) -> Kernels | None:
    """The operator's kernels for work on `tensors`, or None for plain PyTorch."""
    given = [tensor for tensor in tensors if tensor is not None]
    like = given[0]
    if not checks.is_real(like) or like.numel() == 0 or _is_transformed():
        return None
    # A probe reads its results, so a graph can capture only kernels that have been checked before.
    if not checks.readable(like) and (operator.name, like.device) not in _sound:
        return None
    name = _usable_backend(given)
    if name == "numba":
        return _numba_kernels(operator, like)
    if name == "triton":
        return _triton_kernels(operator, like)
    return None


def _is_transformed() -> bool:
    """Whether a tracer, `torch.func` or forward differentiation would miss what a kernel does."""
    if torch.jit.is_tracing() or torch.autograd.forward_ad._current_level >= 0:
        return True
    return torch._C._are_functorch_transforms_active()


def _usable_backend(tensors: Sequence[Tensor]) -> str:
    """The one that was asked for, or for "auto" the best that can do the work."""
    asked, device = execution.backend_name(), tensors[0].device
    if asked == "torch":
        return asked
    name = asked
    if asked == "auto":
        name = "numba" if device.type == "cpu" else "triton"
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        fault: str | None = "gives no gradients"
    else:
        fault = unavailable_reason(name, device)
    if fault is None:
        return name
    if asked == "auto":
        return "torch"
    raise InputError(f"the back end {name!r} {fault}; use 'auto' or 'torch'")


def _numba_kernels(operator: Operator[Kernels], like: Tensor) -> Kernels | None:
    if operator.cpu is None:
        return None
    contention.adapt()
    if execution.backend_name() != "auto":
        return operator.cpu()
    from gpuseg_kernels.launch.library import is_interpreted

    if is_interpreted():
        return None
    # Exact repeats need the same kernels from the first call on, so deterministic mode waits.
    may_wait = torch.are_deterministic_algorithms_enabled()
    real = like.dtype if like.is_floating_point() else None
    if may_wait or calls.has_kernels(operator.name, real):
        return operator.cpu()
    return None


def _triton_kernels(operator: Operator[Kernels], like: Tensor) -> Kernels | None:
    # Most GPUs are slow in float64, so the Triton kernels have no variant for it.
    if operator.cuda is None or (like.is_floating_point() and like.dtype != torch.float32):
        return None
    if operator.name not in PROBES or not _passes(operator.name, like.device):
        return None
    return operator.cuda()


def unavailable_reason(name: str, device: torch.device) -> str | None:
    """Why the kernels of that back end cannot run on `device`, if they cannot."""
    if name == "numba":
        return None if device.type == "cpu" else f"cannot run on {device}"
    if not _has_triton():
        return "needs Triton, which comes with PyTorch's CUDA builds for Linux"
    if device.type == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
        return "runs on the CPU only if TRITON_INTERPRET=1 is set before Python starts"
    return None if device.type in ("cpu", "cuda") else f"cannot run on {device}"


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def probe(operator: Operator[Any], *, sweeps: bool = False) -> Callable[[Probe], Probe]:
    """Name the function that tries out an operator. Without one, its Triton form is never chosen.

    If it `sweeps`, the CPU's kernels solve its linear systems only approximately.
    """

    def register(function: Probe) -> Probe:
        PROBES[operator.name] = function
        if sweeps:
            _SWEEPING.add(operator.name)
        return function

    return register


def disagreement(operator: str, name: str, device: torch.device) -> str | None:
    """Run an operator's probe on the back end `name` and on plain PyTorch. None means that they agree."""

    def run(backend: str) -> Sequence[Tensor]:
        with use_backend(backend), torch.no_grad():
            generator = Generator(0, torch.empty(0, dtype=torch.float32, device=device))
            return full_precision(PROBES[operator])(generator)

    with _checking:
        key = operator, device
        # Or the probe would be sent to plain PyTorch, or set off its own check.
        before, _sound[key] = _sound.get(key), True
        try:
            allowed = 2e-3 if name == "numba" and operator in _SWEEPING else 1e-4
            torch.testing.assert_close(run(name), run("torch"), rtol=1e-3, atol=allowed)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            return " ".join(f"{type(error).__name__}: {error}".split())[:300]
        finally:
            if before is None:
                del _sound[key]
            else:
                _sound[key] = before
    return None


def _passes(operator: str, device: torch.device) -> bool:
    with _checking:
        if (operator, device) not in _sound:
            fault = disagreement(operator, "triton", device)
            _sound[operator, device] = fault is None
            if fault:
                warn(
                    f"the {operator} kernels failed their check on {device}, "
                    f"so plain PyTorch does their work ({fault})"
                )
        return _sound[operator, device]
