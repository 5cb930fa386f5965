"""Proximal maps: argmin over x of penalty(x) + ‖x − y‖² / 2β.

Vector maps act along axis 1. All have finite gradients everywhere, at zero too.
"""

from typing import Any

import torch
from torch import Tensor


def safe_sqrt(squares: Tensor) -> Tensor:
    """The square root, with slope 0 and a tiny positive value at 0, so that it can divide."""
    return squares.clamp(min=1e-24).sqrt()


def norm(vectors: Tensor, dim: int | tuple[int, ...] = 1) -> Tensor:
    """The Euclidean norm, never quite 0."""
    return safe_sqrt(vectors.square().sum(dim, keepdim=True))


def energy(batch: Tensor) -> Tensor:
    """Each sample's squared norm, for stop tests: it carries no gradient."""
    return batch.detach().square().flatten(1).sum(1)


def clipped(values: Tensor, bound: Tensor | float) -> Tensor:
    """Held within ±`bound`, which is at least 0."""
    if isinstance(bound, Tensor) and bound.requires_grad and torch.is_grad_enabled():
        return _Clip.apply(values, bound)
    return values.clamp(-bound, bound)  # type: ignore[arg-type]


class _Clip(torch.autograd.Function):
    """`clamp`, whose own gradient to two bounds takes three times as many passes."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, bound: Tensor) -> Tensor:
        return values.clamp(-bound, bound)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.shape = inputs[1].shape

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        values, output = ctx.saved_tensors
        side = (values - output).detach().sign_()
        outward = gradient * side
        return gradient.addcmul(outward, side, value=-1), outward.sum_to_size(ctx.shape)


def soft_threshold(values: Tensor, beta: Tensor | float) -> Tensor:
    """For |x|, element by element."""
    return values - clipped(values, beta)


def l2(vectors: Tensor, beta: Tensor | float, dim: int | tuple[int, ...] = 1) -> Tensor:
    """For ‖x‖₂."""
    length = norm(vectors, dim)
    return vectors * ((length - beta).clamp(min=0) / length)


def l1_minus_l2(vectors: Tensor, beta: Tensor, alpha: Tensor | float) -> Tensor:
    """For ‖x‖₁ − α‖x‖₂ (Lou and Yan; Lemma 2 of Bui et al.)."""
    shrunk = soft_threshold(vectors, beta)
    dense = shrunk * (1 + alpha * beta / norm(shrunk))
    sizes = vectors.abs()
    largest = sizes.amax(1, keepdim=True)
    # Below β only the largest entry survives, and of equals the first.
    is_largest = sizes == largest
    first, *others = is_largest.unbind(1)
    chosen, taken = [first], first
    for candidate in others:
        chosen.append(candidate & ~taken)
        taken = taken | candidate
    sparse = soft_threshold(vectors, (1 - alpha) * beta) * torch.stack(chosen, 1)
    return torch.where(largest > beta, dense, sparse)


def l2_half(vectors: Tensor, beta: Tensor) -> Tensor:
    """For ‖x‖₂^½ (Xu, Chang, Xu and Zhang, 2012)."""
    ratio = norm(vectors) / beta ** (2 / 3)
    angle = torch.acos((ratio.clamp(min=1.5) / 3) ** -1.5 / 4)
    factor = 2 / 3 * (1 + torch.cos(2 / 3 * (torch.pi - angle)))
    return vectors * torch.where(ratio > 1.5, factor, 0)


def l2_two_thirds(vectors: Tensor, beta: Tensor) -> Tensor:
    """For ‖x‖₂^⅔ (Cao, Sun and Xu, 2013)."""
    threshold = 2 / 3 * 3**0.25
    ratio = norm(vectors) / (2 * beta) ** 0.75
    # Past the upper bound the factor is 1 to within rounding, and the squares would overflow.
    safe = ratio.clamp(threshold, 1e12)
    root = (4 / 3 * torch.cosh(torch.acosh(27 / 16 * safe**2) / 3)).sqrt()
    factor = ((root + (2 * safe / root - root**2).sqrt()) / 2) ** 3 / safe
    return vectors * torch.where(ratio > threshold, factor, 0)


def poisson(values: Tensor, beta: Tensor, counts: Tensor) -> Tensor:
    """For x − counts · log x, element by element."""
    half = (values - beta) / 2
    root = safe_sqrt(half.square() + beta * counts)
    # The second form is the first without its cancellation.
    return torch.where(half > 0, half + root, beta * counts / (root + half.abs()))
