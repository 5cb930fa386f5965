"""Declare Numba kernels, and launch them on PyTorch's own threads.

A kernel is one serial function, compiled once for each floating type. The annotations of its
arguments are its signature. If it takes a `Thread` first, several threads call it, and each does its
share of the tasks.
"""

import ctypes
import functools
import inspect
import struct
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gpuseg_kernels.launch import library, threads

if TYPE_CHECKING:
    from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


class Declared(NamedTuple):
    """An argument's type. "real" is the kernel's floating type, and a number has no `axes`."""

    dtype: str
    axes: int | None = None


# For the arguments of pieces, which Numba infers.
Array: TypeAlias = np.ndarray[Any, Any]
# For those of kernels: contiguous tensors, by their type and their number of axes.
Real1: TypeAlias = Annotated[Array, Declared("real", 1)]
Real2: TypeAlias = Annotated[Array, Declared("real", 2)]
Real3: TypeAlias = Annotated[Array, Declared("real", 3)]
Real4: TypeAlias = Annotated[Array, Declared("real", 4)]
Real5: TypeAlias = Annotated[Array, Declared("real", 5)]
Real6: TypeAlias = Annotated[Array, Declared("real", 6)]
Int1: TypeAlias = Annotated[Array, Declared("int64", 1)]
Int2: TypeAlias = Annotated[Array, Declared("int64", 2)]
Int3: TypeAlias = Annotated[Array, Declared("int64", 3)]
Int4: TypeAlias = Annotated[Array, Declared("int64", 4)]
Byte3: TypeAlias = Annotated[Array, Declared("uint8", 3)]
Byte4: TypeAlias = Annotated[Array, Declared("uint8", 4)]
Bool1: TypeAlias = Annotated[Array, Declared("bool", 1)]
Bool3: TypeAlias = Annotated[Array, Declared("bool", 3)]
Bool4: TypeAlias = Annotated[Array, Declared("bool", 4)]
# A thread's number, and how many threads share the work.
Thread: TypeAlias = tuple[int, int]

_NUMBERS = {float: Declared("float64"), int: Declared("int64"), bool: Declared("bool")}
# A thread is worth waking for this many values of a kernel's largest argument.
_GRAIN = 16384

PIECES: list[Callable[..., Any]] = []


def piece(function: Function) -> Function:
    """A part of a kernel. It is inlined there."""
    PIECES.append(function)
    return function


@piece
def tasks_of(thread: Thread, tasks: int) -> range:
    """Those of so many tasks that fall to this thread."""
    number, count = thread
    return range(number * tasks // count, (number + 1) * tasks // count)


@piece
def inner_product(first: Array, second: Array) -> float:
    total = first.dtype.type(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


def scratch(like: "Tensor", *shape: int) -> "Tensor":
    """Room of that shape for each thread, by its number."""
    return like.new_empty(threads.usable(sys.maxsize), *shape)


class kernel:  # noqa: N801 - used as a decorator
    """A function to call with tensors, which it gets as arrays that share their memory.

    It must neither allocate nor raise.
    """

    grain = _GRAIN

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self.name = function.__name__
        self.operator = function.__module__.split(".")[-2]
        parameters = inspect.signature(function, eval_str=True).parameters
        annotations = [parameter.annotation for parameter in parameters.values()]
        self.is_parallel = annotations[0] is Thread
        self.signature: list[Declared] = [
            _NUMBERS.get(annotation) or annotation.__metadata__[0]
            for annotation in annotations[self.is_parallel :]
        ]
        dtypes = [declared.dtype for declared in self.signature]
        self._first_real = dtypes.index("real") if "real" in dtypes else None
        self._frame = struct.Struct("qq" + "".join(map(_frame_format, self.signature)))

    def __call__(self, *arguments: Any) -> None:
        self.launch(arguments)

    def launch(self, arguments: Sequence[Any], values: int | None = None) -> None:
        """Run it. `values` is the amount of work, if that is not the size of the largest argument."""
        real = None if self._first_real is None else arguments[self._first_real].dtype
        words, largest = self._checked_words(arguments, real)
        if library.is_interpreted():
            self._interpret(arguments)
            return
        count = self.thread_count(largest if values is None else values)
        # The threads count up the frame's first word to get their numbers.
        frame = ctypes.create_string_buffer(self._frame.pack(0, count, *words))
        threads.run(library.compiled(self.operator, real)[self.name], frame, count)

    def thread_count(self, values: int) -> int:
        """How many threads share so much work."""
        return threads.usable(values // self.grain) if self.is_parallel else 1

    def _checked_words(self, arguments: Sequence[Any], real: object) -> tuple[list[float], int]:
        """Each number, and each tensor's address and shape; and the size of the largest tensor."""
        words: list[float] = []
        largest = 0
        for value, (dtype, axes) in zip(arguments, _expected(self, real), strict=True):
            if axes is None:
                words.append(value)
                continue
            shape = value.shape
            if value.dtype is not dtype or len(shape) != axes or not _is_readable(value):
                raise TypeError(
                    f"{self.operator}.{self.name} takes a contiguous CPU tensor of {dtype} with "
                    f"{axes} axes; got {value.dtype}, shape {shape} and strides {value.stride()}"
                )
            words += (value.data_ptr(), *shape)
            largest = max(largest, shape.numel())
        return words, largest

    def _interpret(self, arguments: Sequence[Any]) -> None:
        arrays = [
            value if declared.axes is None else value.numpy(force=True)
            for value, declared in zip(arguments, self.signature, strict=True)
        ]
        whole = [(0, 1)] if self.is_parallel else []
        # Compiled code divides by zero and overflows in silence too.
        with np.errstate(all="ignore"):
            self.function(*whole, *arrays)


class iterative(kernel):  # noqa: N801 - used as a decorator
    """A kernel that passes over its arguments many times, so that even small ones are worth threads."""

    grain = _GRAIN // 32


def _frame_format(declared: Declared) -> str:
    if declared.axes is not None:
        return "Q" + "q" * declared.axes
    return "d" if declared.dtype == "float64" else "q"


@functools.cache
def _expected(declaration: kernel, real: object) -> list[tuple[object, int | None]]:
    """The signature in PyTorch's types."""
    import torch

    return [
        (real if dtype == "real" else getattr(torch, dtype), axes)
        for dtype, axes in declaration.signature
    ]


def _is_readable(tensor: "Tensor") -> bool:
    return tensor.is_cpu and tensor.is_contiguous() and not tensor.is_neg()
