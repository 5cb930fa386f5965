"""Keep autocast and TF32 out of the solvers, which lose their accuracy in so few bits.

Methods, layers, operators and backward passes all go through `call_in_full_precision`.

Most training scripts turn TF32 on, and the setting is the process's own. So it is turned off round a
call, and a product whose gradient is taken later, or that is compiled, becomes an operator that turns
it off by itself.
"""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gpuseg.runtime import calls

P = ParamSpec("P")
R = TypeVar("R")

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
# The values of `fp32_precision` under which no bits are lost. "none" follows the setting above it.
_FULL = ("ieee", "none")


class _Exact:
    """A context in which one setting is off. The first thread in turns it, and the last turns it back.

    The old interface to it is `read` and `write`. From PyTorch 2.9 there is also a tree of
    `fp32_precision` settings, in which `operators` follow those above them until they are set
    themselves. An operator that has been set cannot always be made to follow again, so it is set only
    if turning off those above it has no effect.

    Args:
        above: From the root down, each setting with the values at which it may be the cause.
    """

    def __init__(
        self,
        read: Callable[[], Any],
        write: Callable[[Any], None],
        *,
        off: Any,
        operators: Sequence[Any],
        above: Sequence[tuple[Any, Sequence[str]]],
    ) -> None:
        self._read = read
        self._write = write
        self._off = off
        self._operators = [x for x in operators if hasattr(x, "fp32_precision")]
        self._above = above if self._operators else ()
        self._lock = threading.Lock()
        self._inside = 0
        self._was_on = False
        self._undo = ExitStack()

    def is_needed(self) -> bool:
        """Whether the user has the setting on."""
        with self._lock:
            return self._was_on if self._inside else self._is_on()

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._was_on = self._is_on()
                if self._was_on:
                    self._undo = self._turn_off()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._undo.close()

    def _old_value(self) -> Any:
        # PyTorch refuses to answer by the old interface if the two disagree.
        with suppress(RuntimeError):
            return self._read()
        return self._off

    def _reduced(self) -> list[Any]:
        return [x for x in self._operators if x.fp32_precision not in _FULL]

    def _is_on(self) -> bool:
        return self._old_value() != self._off or bool(self._reduced())

    def _turn_off(self) -> ExitStack:
        """Returns what turns it back."""
        found = [(operator, operator.fp32_precision) for operator in self._operators]
        with ExitStack() as undo:
            # Closed last, when the settings above the operators are the user's again.
            last = undo.enter_context(ExitStack())
            for setting, causes in self._above:
                if self._reduced() and setting.fp32_precision in causes:
                    undo.callback(setattr, setting, "fp32_precision", setting.fp32_precision)
                    setting.fp32_precision = "ieee"

            still_reduced = self._reduced()
            for operator in still_reduced:
                undo.callback(_restore, operator, operator.fp32_precision)
            old_value = self._old_value()
            if old_value != self._off:
                # This sets every operator.
                for operator, value in found:
                    if operator not in still_reduced:
                        last.callback(_restore, operator, value)
                undo.callback(self._write, old_value)
                self._write(self._off)
            for operator in self._reduced():
                operator.fp32_precision = "ieee"
            return undo.pop_all()


def _restore(operator: Any, value: str) -> None:
    """Let it follow the setting above it if that gives `value`, and set it otherwise."""
    operator.fp32_precision = "none"
    if operator.fp32_precision != value:
        operator.fp32_precision = value


# Its `fp32_precision` stands above every CUDA operator, the products too.
_cudnn: Any = torch.backends.cudnn
_exact_products = _Exact(
    torch.get_float32_matmul_precision,
    torch.set_float32_matmul_precision,
    off="highest",
    operators=[torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)],
    above=[(torch.backends, ("tf32", "bf16")), (_cudnn, ("tf32",))],
)
_exact_convolutions = _Exact(
    lambda: _cudnn.allow_tf32,
    lambda value: setattr(_cudnn, "allow_tf32", value),
    off=False,
    operators=[getattr(_cudnn, name, None) for name in ("conv", "rnn")],
    # Convolutions take TF32 also where nothing has been set.
    above=[(torch.backends, ("tf32", "bf16")), (_cudnn, ("tf32", "none"))],
)


@contextmanager
def exact_network() -> Iterator[None]:
    """TF32 off for convolutions as well as products."""
    # Always in this order, since the two share the settings above them.
    with _exact_products, _exact_convolutions:
        yield


def is_reduced() -> bool:
    """Whether products would lose bits outside our calls. Compiled code is rebuilt if it changes."""
    return _exact_products.is_needed()


# What `torch.compiler.assume_constant_result` does, without the second that it takes to import.
vars(is_reduced)["_dynamo_marked_constant"] = True


def _multiply(first: Tensor, second: Tensor) -> Tensor:
    with _exact_products, torch.autocast(first.device.type, enabled=False):
        return torch.matmul(first, second).contiguous()


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _gradients(
    multiply: Callable[[Tensor, Tensor], Tensor], ctx: Any, gradient: Tensor
) -> tuple[Tensor | None, ...]:
    (first, second), needed = ctx.saved_tensors, ctx.needs_input_grad
    return (
        multiply(gradient, second.mT).sum_to_size(first.shape) if needed[0] else None,
        multiply(first.mT, gradient).sum_to_size(second.shape) if needed[1] else None,
    )


class _Product(torch.autograd.Function):
    """For eager code, `torch.func` included."""

    generate_vmap_rule = True
    forward = staticmethod(_multiply)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        _remember(ctx, inputs, output)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _gradients(_Product.apply, ctx, gradient)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        first, second = ctx.saved_tensors
        return _Product.apply(tangents[0], second) + _Product.apply(first, tangents[1])


# For compiled code, which would look through a function, and drop the change of setting.
_operator = torch.library.custom_op(
    "gpuseg::product", _multiply, mutates_args=(), schema="(Tensor first, Tensor second) -> Tensor"
)
_operator.register_fake(lambda first, second: torch.matmul(first, second).contiguous())
_operator.register_autograd(
    lambda ctx, gradient: _gradients(_operator, ctx, gradient), setup_context=_remember
)

_PRODUCTS = (torch.matmul, Tensor.matmul, Tensor.__matmul__)
_SUMS = (torch.addmm, torch.baddbmm, Tensor.addmm, Tensor.baddbmm, Tensor.addmm_)


class _LastingProducts(TorchFunctionMode):
    """Inside, `@`, `addmm` and `baddbmm` of matrices stay exact in the backward pass and when compiled."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        options = kwargs or {}
        if func in _PRODUCTS or func in _SUMS:
            first, second = args[-2:]
            is_compiled = torch.compiler.is_compiling()
            is_later = torch.is_grad_enabled() and (first.requires_grad or second.requires_grad)
            if (is_compiled or is_later) and min(first.ndim, second.ndim) > 1:
                found = _operator(first, second) if is_compiled else _Product.apply(first, second)
                if func in _PRODUCTS:
                    return found
                total = options.get("beta", 1) * args[0] + options.get("alpha", 1) * found
                return args[0].copy_(total) if func is Tensor.addmm_ else total
        return func(*args, **options)


def call_in_full_precision(function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R:
    """The call with autocast and TF32 off, and so its backward pass. `torch.compile` can trace this."""
    for device in _AUTOCAST_DEVICES:
        if torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return call_in_full_precision(function, *args, **kwargs)
    if torch.compiler.is_compiling():
        if not is_reduced():
            return function(*args, **kwargs)
        with _LastingProducts():
            return function(*args, **kwargs)
    with _exact_products, calls.one_call():
        if not (is_reduced() and _has_backward_pass(function, *args, *kwargs.values())):
            return function(*args, **kwargs)
        with _LastingProducts():
            return function(*args, **kwargs)


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """`call_in_full_precision` as a decorator."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        return call_in_full_precision(function, *args, **kwargs)

    return wrapper


def _has_backward_pass(function: object, *arguments: object) -> bool:
    """Whether it is a layer's method, or an argument needs a gradient or holds a tensor that does."""
    if not torch.is_grad_enabled():
        return False
    if isinstance(getattr(function, "__self__", None), torch.nn.Module):
        return True
    values = list(arguments)
    for argument in arguments:
        values += getattr(argument, "__dict__", {}).values()
    return any(isinstance(value, Tensor) and value.requires_grad for value in values)
