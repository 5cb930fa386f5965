"""A step whose forward and backward passes are both kernels, as one node of autograd."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from gpuseg.runtime import backend
from gpuseg.runtime.precision import call_in_full_precision, full_precision
from gpuseg_kernels.interface import Kernels, Operator


class Rule(Protocol):
    """The three forms of one function of tensors."""

    def plain(self, *inputs: Tensor) -> Sequence[Tensor]:
        """The definition. Second derivatives are taken through it."""

    def forward(self, *inputs: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """The outputs, and what `backward` needs besides the inputs, which stay as they are."""

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> Sequence[Tensor]:
        """The inputs' gradients. `saved` is the inputs, and then what `forward` saved."""


def kernels(operator: Operator[Kernels], *tensors: Tensor) -> Kernels | None:
    """`backend.kernels` for an operator that has backward kernels. None under a tracer or transform."""
    if torch.compiler.is_compiling():
        return None
    return backend.kernels(operator, *(tensor.detach() for tensor in tensors))


def kernels_without_gradient(operator: Operator[Kernels], *tensors: Tensor) -> Kernels | None:
    """For a building block of the layers, which on every back end is plain if a gradient must pass."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return None
    if tensors[0].dtype in (torch.float16, torch.bfloat16):
        return None
    return kernels(operator, *tensors)


def apply(rule: Rule, *inputs: Tensor) -> tuple[Tensor, ...]:
    return _Fused.apply(rule, *(tensor.contiguous() for tensor in inputs))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rule: Rule, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs, saved_outputs = rule.forward(*inputs)
        ctx.rule, ctx.count = rule, len(inputs)
        ctx.save_for_backward(*inputs, *saved_outputs)
        return tuple(outputs)

    @staticmethod
    @full_precision
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        # `autograd.grad` with `is_grads_batched` hands over tensors that no kernel can read.
        is_batched = any(map(torch._C._functorch.is_legacy_batchedtensor, gradients))
        is_second = torch.is_grad_enabled()
        if not (is_second or is_batched or torch._C._are_functorch_transforms_active()):
            return None, *ctx.rule.backward(saved, *(x.contiguous() for x in gradients))
        with torch.enable_grad():
            # Through views, or an input that depends on another would be counted twice.
            inputs = [
                x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
                for x in saved[: ctx.count]
            ]
            outputs = call_in_full_precision(ctx.rule.plain, *inputs)
        return None, *torch.autograd.grad(
            outputs, inputs, gradients, create_graph=is_second, allow_unused=True
        )
