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

# About how many states fit in the memory that one step saves for its backward pass.
_STATES_PER_STEP = 3


def unroll(
    build: Build[S], state: S, tensors: Sequence[Any], count: int, *, checkpointed: bool
) -> S:
    """Take `count` of the steps that `build(*tensors)` gives.

    If `checkpointed`, only a state every few steps is saved, and the backward pass recomputes the rest.
    """
    state_type = type(state)
    state_size = len(state)

    # Autograd only sees tensors that are arguments, so the state and the `tensors` come flattened.
    def run(steps: range, *inputs: Any) -> tuple[Any, ...]:
        step = build(*inputs[state_size:])
        current = state_type(*inputs[:state_size])
        for index in steps:
            current = step(current, index)
        return tuple(current)

    if not checkpointed:
        return state_type(*run(range(count), *state, *tensors))
    # This length minimises the memory of the checkpoints and of one recomputed segment together.
    length = max(1, round(math.sqrt(count / _STATES_PER_STEP)))
    for first in range(0, count, length):
        segment = functools.partial(run, range(first, min(first + length, count)))
        state = state_type(*recomputed(segment, *state, *tensors))
    return state


def recomputed(run: Callable[..., tuple[Any, ...]], *inputs: Any) -> tuple[Any, ...]:
    """`run(*inputs)`, which saves only its inputs, and runs again in the backward pass."""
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
        _, *needed = ctx.needs_input_grad
        leaves = [_as_leaf(*pair) for pair in zip(ctx.saved_tensors, needed, strict=True)]
        with torch.enable_grad():
            outputs = call_in_full_precision(ctx.run, *leaves)
        _backpropagate(outputs, gradients)
        return None, *(None if leaf is None else leaf.grad for leaf in leaves)


def _as_leaf(tensor: Tensor | None, requires_grad: bool) -> Tensor | None:
    if tensor is None:
        return None
    return tensor.detach().requires_grad_(requires_grad)


def _backpropagate(outputs: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
    """From those outputs that were used later, and that depend on an input with a gradient."""
    roots = []
    root_gradients = []
    for output, gradient in zip(outputs, gradients, strict=True):
        if gradient is not None and output.requires_grad:
            roots.append(output)
            root_gradients.append(gradient)
    if roots:
        torch.autograd.backward(roots, root_gradients)
