"""The definitions. `beliefs` `(B, K, *space)` sum to 1 over the classes, and are 0 on padding."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.regularized_loss import defaults
from gpuseg.ops import mean_field
from gpuseg.ops.mean_field import Offsets
from gpuseg.runtime import autograd
from gpuseg_kernels.mean_field import MEAN_FIELD

# Fibonacci numbers, whose ratio is near the golden one.
_GOLDEN_STEP, _GOLDEN_PERIOD = 46368, 75025
# Smaller exponents would give subnormal numbers, which are slow.
_LEAST_EXPONENT = -30.0
_TINY = 1e-6


def standardized(image: Tensor, valid: Tensor) -> Tensor:
    """Each sample with its mean at 0 and a total variance of 1, so that its units do not matter."""
    space = tuple(range(2, image.ndim))
    count = valid.sum(space, keepdim=True).clamp(min=1)
    known = image.where(valid > 0, 0)
    centered = (known - known.sum(space, keepdim=True) / count) * valid
    variance = centered.square().sum((1, *space), keepdim=True) / count
    return centered / variance.sqrt().clamp(min=torch.finfo(image.dtype).tiny ** 0.5)


def potts(beliefs: Tensor, colors: Tensor, valid: Tensor, radius: float, spread: float) -> Tensor:
    """`(B,)`: the mean over pixels i and their neighbours j of kᵢⱼ (1 − pᵢᵀpⱼ).

    k falls from 1 with the difference in colour, as `ops.mean_field` defines it.
    """
    offsets = mean_field.spiral(defaults.POTTS_NEIGHBOURS, (radius,) * (beliefs.ndim - 2))
    features = (colors / spread).contiguous()
    affinity = (mean_field.messages(valid, features, offsets) * valid).flatten(1).sum(1)
    agreement = _agreement(beliefs, features, offsets)
    pairs = valid.flatten(1).sum(1).clamp(min=1) * max(len(offsets), 1)
    return (affinity - agreement) / pairs


def _agreement(beliefs: Tensor, features: Tensor, offsets: Offsets) -> Tensor:
    """`(B,)`: Σ kᵢⱼ pᵢᵀpⱼ."""
    rule = _AgreementRule(features, offsets)
    kernels = autograd.kernels(MEAN_FIELD, beliefs, features)
    if offsets and kernels is not None:
        return autograd.apply(rule, beliefs)[0]
    return rule.plain(beliefs)[0]


class _AgreementRule(NamedTuple):
    """k is symmetric, so the messages of the forward pass are half of the gradient."""

    features: Tensor
    offsets: Offsets

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        (beliefs,) = inputs
        incoming = mean_field.plain_messages(beliefs, self.features, self.offsets)
        return [(beliefs * incoming).flatten(1).sum(1)]

    def forward(self, *inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        (beliefs,) = inputs
        incoming = mean_field.messages(beliefs, self.features, self.offsets)
        return [(beliefs * incoming).flatten(1).sum(1)], [incoming]

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> list[Tensor]:
        _, incoming = saved
        return [incoming * (2 * gradients[0]).view(-1, *[1] * (incoming.ndim - 1))]


def normalized_cuts(
    beliefs: Tensor, colors: Tensor, valid: Tensor, reach: float, spread: float
) -> Tensor:
    """`(B, K)`: each class's 1 − pᵀWp / dᵀp, where d are the row sums of W.

    W is near a Gaussian of colour and position between all pairs of pixels. It is never formed:
    W = A diag(Aᵀ1)⁻¹ Aᵀ, where A holds the affinities to a few anchors (Liu, He and Chang, 2010).
    The sums run over an even sample of the pixels.
    """
    points = _points(colors / spread, valid, reach)
    pixels = _lattice(beliefs, defaults.CUT_PIXELS)
    anchors = _lattice(beliefs, defaults.ANCHORS)
    affinities = _gaussians(points.index_select(2, pixels), points.index_select(2, anchors))
    class_mass = beliefs.flatten(2).index_select(2, pixels) @ affinities
    # An anchor that falls on padding has no affinity to anything.
    class_mass = class_mass * valid.flatten(2).index_select(2, anchors)
    anchor_mass = class_mass.sum(1, keepdim=True)
    association = (class_mass.square() / anchor_mass.clamp(min=_TINY)).sum(2)
    return 1 - association / class_mass.sum(2).clamp(min=_TINY)


def _points(features: Tensor, valid: Tensor, reach: float) -> Tensor:
    """`(B, F + axes, pixels)`: the features, and the position in units of the reach."""
    shape = features.shape[2:]
    side = valid.flatten(1).sum(1).clamp(min=1) ** (1 / len(shape))
    axes = [torch.arange(n, dtype=features.dtype, device=features.device) - n / 2 for n in shape]
    places = torch.stack(torch.meshgrid(axes, indexing="ij")).flatten(1)
    return torch.cat([features.flatten(2), places / (reach * side)[:, None, None]], 1)


def _gaussians(points: Tensor, anchors: Tensor) -> Tensor:
    """`(B, N, L)`: exp(−‖point − anchor‖²), by one product and with one large array."""
    own, other = points.square().sum(1, keepdim=True), anchors.square().sum(1, keepdim=True)
    left = torch.cat([points, own, torch.ones_like(own)], 1)
    right = torch.cat([2 * anchors, -torch.ones_like(other), -other], 1)
    return (left.mT @ right).clamp_min_(_LEAST_EXPONENT).exp_()


def _lattice(batch: Tensor, most: int) -> Tensor:
    """Flat indices that cover a picture evenly. They fall on no grid that a network's strides share."""
    pixels, width = math.prod(batch.shape[2:]), batch.shape[-1]
    if pixels <= most:
        return torch.arange(pixels, device=batch.device)
    steps = torch.arange(most, device=batch.device)
    rows = (2 * steps + 1) * (pixels // width) // (2 * most)
    columns = (steps * _GOLDEN_STEP % _GOLDEN_PERIOD) * width // _GOLDEN_PERIOD
    return rows * width + columns
