"""The one place that chooses between plain PyTorch and the fused kernels."""

import functools
import importlib
import importlib.util
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeAlias, TypeVar

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError, warn
from gpuseg.core.precision import LastingProducts, exact_products, is_reduced
from gpuseg.core.random import Draws

P = ParamSpec("P")
R = TypeVar("R")
# Runs the code that uses a kernel module, on tiny input from the draws, and returns what came out.
Probe: TypeAlias = Callable[[Draws], Sequence[Tensor]]

PROBES: dict[str, Probe] = {}
_BACKENDS = ("auto", "torch", "numba", "triton")
_PACKAGES = {"numba": "gpuseg_kernels.cpu", "triton": "gpuseg_kernels.cuda"}
# Up to this many values, plain PyTorch is done before a kernel could be compiled.
_SMALL = 8_000_000
_forced: ContextVar[str | None] = ContextVar("gpuseg_backend", default=None)
# Whether each Triton module passed its check on each device.
_sound: dict[tuple[str, torch.device], bool] = {}
_checking = threading.RLock()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Force a back end inside a `with` block, for this thread.

    Args:
        name: `"torch"` for plain PyTorch, `"numba"` for the fused CPU kernels, `"triton"` for the
            CUDA ones, or `"auto"`, which takes a device's kernels where they can give the gradients
            that are needed. The environment variable `GPUSEG_BACKEND` sets the same for the whole process.

    Examples:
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


def chosen() -> str:
    """The name of the back end that is in force."""
    name = _forced.get() or os.environ.get("GPUSEG_BACKEND") or "auto"
    checks.choice("GPUSEG_BACKEND", name, _BACKENDS)
    return name


def is_queued(tensor: Tensor) -> bool:
    """Whether work on `tensor` runs behind the host, which then waits for each value that it reads."""
    return not tensor.is_cpu or (checks.readable(tensor) and chosen() == "triton")


def kernels(module: str, *tensors: Tensor | None) -> Any:
    """The kernel module of that name for work on `tensors`, or None for plain PyTorch."""
    given = [tensor for tensor in tensors if tensor is not None]
    like = given[0]
    if not checks.is_real(like) or like.numel() == 0 or (asked := chosen()) == "torch":
        return None
    # A probe reads its results, so a graph can capture only kernels that have been checked before.
    if not checks.readable(like) and (module, like.device) not in _sound:
        return None
    name = ("numba" if like.is_cpu else "triton") if asked == "auto" else asked
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
        fault: str | None = "gives no gradients"
    else:
        fault = obstacle(name, like.device)
    if fault:
        if asked == "auto":
            return None
        raise InputError(f"the back end {name!r} {fault}; use 'auto' or 'torch'")
    # Most GPUs are slow in float64, so the Triton kernels have no variant for it.
    has_variant = module in PROBES and like.dtype == torch.float32
    if name == "triton" and not (has_variant and _passes(module, like.device)):
        return None
    found = importlib.import_module(f"{_PACKAGES[name]}.{module}")
    is_spared = asked == "auto" and name == "numba" and _Sparing.applies(found, like)
    return None if is_spared else found


class _Sparing:
    """For a while, small work goes to plain PyTorch if its kernels would first have to be compiled."""

    until, has_spared = 0.0, False

    @classmethod
    def applies(cls, module: Any, like: Tensor) -> bool:
        if time.monotonic() >= cls.until or like.numel() > _SMALL:
            return False
        from gpuseg_kernels.cpu.launch import is_compiled

        is_missing = not is_compiled(module)
        cls.has_spared |= is_missing
        return is_missing


@contextmanager
def sparing(seconds: float) -> Iterator[Callable[[], bool]]:
    """Compile nothing for small work during the next `seconds`. Gives a test of whether that came up."""
    _Sparing.until, _Sparing.has_spared = time.monotonic() + seconds, False
    try:
        yield lambda: _Sparing.has_spared and time.monotonic() < _Sparing.until
    finally:
        _Sparing.until = 0.0


def obstacle(name: str, device: torch.device) -> str | None:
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


def probe(module: str) -> Callable[[Probe], Probe]:
    """Name the function that tries out a kernel module. A module with none has no Triton form."""

    def register(function: Probe) -> Probe:
        PROBES[module] = function
        return function

    return register


def disagreement(module: str, name: str, device: torch.device) -> str | None:
    """Run a module's probe on the back end `name` and on plain PyTorch. None means that they agree."""

    def run(backend: str) -> Sequence[Tensor]:
        with use_backend(backend), torch.no_grad():
            draws = Draws(0, torch.empty(0, dtype=torch.float32, device=device))
            return full_precision(PROBES[module])(draws)

    with _checking:
        key = module, device
        # Or the probe would be sent to plain PyTorch, or set off its own check.
        before, _sound[key] = _sound.get(key), True
        try:
            torch.testing.assert_close(run(name), run("torch"), rtol=1e-3, atol=1e-4)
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


def _passes(module: str, device: torch.device) -> bool:
    with _checking:
        if (module, device) not in _sound:
            fault = disagreement(module, "triton", device)
            _sound[module, device] = fault is None
            if fault:
                warn(
                    f"the {module} kernels failed their check on {device}, "
                    f"so plain PyTorch does their work ({fault})"
                )
        return _sound[module, device]


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with autocast and TF32 off: the solvers lose their accuracy in so few bits."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with ExitStack() as stack:
            if not torch.compiler.is_compiling():
                stack.enter_context(exact_products)
            if is_reduced() and (torch.compiler.is_compiling() or _is_learning(*args, **kwargs)):
                stack.enter_context(LastingProducts())
            for device in ("cpu", "cuda", "mps"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    return wrapper


def _is_learning(*args: object, **kwargs: object) -> bool:
    """Whether an argument needs a gradient, or is a `Raster` or a graph that does."""
    given = (*args, *kwargs.values())
    held = (getattr(x, "__dict__", {}).get(name) for x in given for name in ("values", "weights"))
    tensors = (x for x in (*given, *held) if isinstance(x, Tensor))
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
