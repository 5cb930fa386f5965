"""Launch Triton kernels, and find a program's place in a batch."""

import contextlib
import inspect
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import torch
import triton
import triton.language as tl

# What a kernel's arguments are while Triton traces it: a pointer, one number, or a block of them.
# Triton evaluates annotations, and allows only its own types there.
if TYPE_CHECKING:
    Pointer: TypeAlias = Any
    Scalar: TypeAlias = Any
    Block: TypeAlias = Any
else:
    Pointer = Scalar = Block = tl.tensor

# The elements that one program takes at a time.
SIZE = 512
BLOCK = tl.constexpr(SIZE)
# The same, where one program does a whole small problem. It has to hide the wait for memory by itself.
# Between its passes stands `tl.debug_barrier()`, after which each thread sees what the others wrote.
WIDE = tl.constexpr(2 * SIZE)


def piece(function: Callable[..., Any]) -> Any:
    """A part of a kernel."""
    return triton.jit(function)


class kernel:  # noqa: N801 - used as a decorator
    """A Triton function. Call it with the number of programs, and then its own arguments.

    It is not specialised on any value, so the one variant that was checked serves every call.
    """

    options: ClassVar[dict[str, int]] = {}

    def __init__(self, function: Callable[..., None]) -> None:
        self.name = f"{function.__module__.split('.')[-2]}.{function.__name__.lstrip('_')}"
        self.jit = triton.jit(
            function, do_not_specialize=list(inspect.signature(function).parameters)
        )

    def __call__(self, programs: int, first: torch.Tensor, *rest: object) -> None:
        with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
            self.jit[(programs,)](first, *plain_arguments(rest), **self.options)


class lone(kernel):  # noqa: N801 - used as a decorator
    """A kernel of few, long programs. Each has a processor to itself, and may use all its registers."""

    options: ClassVar[dict[str, int]] = {"maxnreg": 255}


def plain_arguments(values: Sequence[object]) -> list[object]:
    """With flags as whole numbers, which the kernels compute with."""
    return [int(value) if isinstance(value, bool) else value for value in values]


def blocks(count: int) -> int:
    """How many programs cover `count` elements."""
    return -(-count // SIZE)


def covering(shape: Sequence[int]) -> int:
    """How many programs cover planes `(..., H, W)`. No program spans two planes."""
    return math.prod(shape[:-2]) * blocks(shape[-2] * shape[-1])


@piece
def place(count: Scalar) -> tuple[Scalar, Block, Block]:
    """This program's plane, its elements among the plane's `count`, and which of those exist.

    The plane is 64 bits wide, and so is every offset that is made from it.
    """
    each = tl.cdiv(count, BLOCK)
    index = tl.program_id(0) % each * BLOCK + tl.arange(0, BLOCK)
    return (tl.program_id(0) // each).to(tl.int64), index, index < count


@piece
def forward(index: Block, length: Scalar, periodic: Scalar) -> Block:
    """The steps to the next index along an axis. Without wrapping, the last one stays."""
    return tl.where(index + 1 < length, 1, -index * periodic)


@piece
def backward(index: Block, length: Scalar) -> Block:
    """The steps to the index before. It always wraps, as an edge that does not exist holds 0."""
    return tl.where(index > 0, -1, length - 1)


@piece
def total(values: Pointer, count: Scalar) -> Scalar:
    """The sum of `count` values."""
    sums = tl.zeros((BLOCK,), tl.float32)
    for start in range(0, count, BLOCK):
        index = start + tl.arange(0, BLOCK)
        sums += tl.load(values + index, index < count, 0.0)
    return tl.sum(sums, 0)


@piece
def squares(values: Block, there: Block) -> Scalar:
    """The sum of the squares of those that exist."""
    return tl.sum(tl.where(there, values * values, 0.0), 0)


@piece
def clipped(value: Block, bound: Scalar) -> Block:
    return tl.minimum(tl.maximum(value, -bound), bound)


@piece
def product(
    first: Pointer, second: Pointer, inner: Scalar, columns: Scalar,
    index: Block, there: Block,
) -> Block:  # fmt: skip
    """The entries at the flat `index` of a product of small matrices."""
    left, right = first + index // columns * inner, second + index % columns
    sums = tl.zeros(index.shape, tl.float32)
    for step in range(inner):
        sums += tl.load(left + step, there, 0.0) * tl.load(right + step * columns, there, 0.0)
    return sums
