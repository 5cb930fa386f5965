"""What stands for an operator until its kernels are needed. Numba and Triton are slow to import."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Kernels = TypeVar("Kernels")


@dataclass(frozen=True)
class Operator(Generic[Kernels]):
    """The name of an operator's folder, and for each back end that has it, a function that imports it."""

    name: str
    cpu: Callable[[], Kernels] | None = None
    cuda: Callable[[], Kernels] | None = None
