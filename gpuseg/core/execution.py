"""Which back end was asked for, and whether work runs behind the host."""

import os
from contextvars import ContextVar

from torch import Tensor

from gpuseg.core import checks

BACKENDS = ("auto", "torch", "numba", "triton")
# Set by `use_backend`. It outranks the environment.
forced_backend: ContextVar[str | None] = ContextVar("gpuseg_backend", default=None)


def backend_name() -> str:
    """The name of the back end that is in force."""
    name = forced_backend.get() or os.environ.get("GPUSEG_BACKEND") or "auto"
    checks.choice("GPUSEG_BACKEND", name, BACKENDS)
    return name


def is_queued(tensor: Tensor) -> bool:
    """Whether work on `tensor` runs behind the host, which then waits for each value that it reads."""
    if not tensor.is_cpu:
        return True
    # Triton's interpreter stands in for a GPU.
    return checks.readable(tensor) and backend_name() == "triton"
