"""A fixed number of steps, and the option that trades time for memory."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpuseg.runtime.precision import call_in_full_precision

# A state is a named tuple of tensors, of which some may be None.
S = TypeVar("S", bound=tuple[Any, ...])
Build: TypeAlias = Callable[..., Callable[[S, int], S]]


def unroll(
    build: Build[S], state: S, tensors: Sequence[Any], count: int, *, checkpointed: bool
) -> S:
    """If `checkpointed`, only a state every few steps is kept, and the backward pass makes the rest again."""
    kind, fields = type(state), len(state)

    def run(steps: range, *inputs: Any) -> tuple[Any, ...]:
        step, current = build(*inputs[fields:]), kind(*inputs[:fields])
        for index in steps:
            current = step(current, index)
        return tuple(current)

    if not checkpointed:
        return kind(*run(range(count), *state, *tensors))
    # A state is about a third of what a step saves, so this length keeps the least.
    length = max(1, round(math.sqrt(count / 3)))
    for first in range(0, count, length):
        stretch = functools.partial(run, range(first, min(first + length, count)))
        state = kind(*recomputed(stretch, *state, *tensors))
    return state


def recomputed(run: Callable[..., tuple[Any, ...]], *inputs: Any) -> tuple[Any, ...]:
    """`run(*inputs)`, which keeps only its inputs, and runs again in the backward pass."""
    if torch.compiler.is_compiling():
        return checkpoint(run, *inputs, use_reentrant=False)
    return _Recomputed.apply(run, *inputs)


class _Recomputed(torch.autograd.Function):
    """Like `checkpoint`, but it builds no graph on the way forward.

    That graph's small nodes would lie between the freed tensors, and keep a CPU's heap from using
    most of that memory again.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[..., tuple[Any, ...]], *inputs: Tensor | None) -> Any:
        ctx.run = run
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return run(*inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        saved = zip(ctx.saved_tensors, needed, strict=True)
        inputs: list[Any] = [
            x if x is None else x.detach().requires_grad_(need) for x, need in saved
        ]
        with torch.enable_grad():
            made = zip(call_in_full_precision(ctx.run, *inputs), gradients, strict=True)
        pairs = [(x, gradient) for x, gradient in made if gradient is not None and x.requires_grad]
        if pairs:
            outputs, weights = zip(*pairs, strict=True)
            torch.autograd.backward(outputs, weights)
        return None, *(x.grad if need else None for x, need in zip(inputs, needed, strict=True))
