"""Pixel graphs whose weights say how alike two pixels are."""

import math

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.tensors import as_float
from gpuseg.graph.pixel import (
    Offset,
    PixelGraph,
    all_shifted,
    building_kernels,
    inside,
    offsets_within,
    shifted,
    zero_outside,
)
from gpuseg.image.inputs import as_batch, as_scaled, valid_of
from gpuseg.image.raster import ImageLike
from gpuseg.ops import nodata
from gpuseg.ops.color import perceptual
from gpuseg.ops.components import pieces_of
from gpuseg.runtime.constants import constant
from gpuseg.runtime.precision import full_precision
from gpuseg_kernels.pixel_graph import PixelGraphKernels

# This bound on exponents keeps the weights clear of slow subnormal numbers.
_LEAST = -40


@full_precision
def color_graph(
    image: ImageLike, *, radius: float = 1.5, sharpness: float = 2.0, floor: float = 1e-4
) -> PixelGraph:
    """Join pixels by exp(−sharpness · d² / mean d²) + floor, with d their distance in colour.

    Args:
        image: A picture or a batch. RGB is compared in Lab, and other channels as they are.
        radius: How far apart joined pixels may be, up to 10. 1 gives 4 neighbours and 1.5 gives 8.
        sharpness: Higher makes weaker edges count as borders.
        floor: The least weight. It keeps the graph in one piece; higher converges sooner.

    Examples:
        >>> color_graph(torch.eye(5), radius=1).weights.shape
        torch.Size([1, 2, 5, 5])
    """
    picture = as_scaled("image", image)
    features, pieces = perceptual(picture.bounded), pieces_of(picture.valid)
    return likeness(features, radius, sharpness, floor, picture.layout.batched, pieces=pieces)


@full_precision
def feature_graph(
    features: ImageLike, *, radius: float = 1.5, sharpness: float = 2.0, floor: float = 1e-4
) -> PixelGraph:
    """As `color_graph`, with d the distance between your own `features`, one channel each."""
    picture = as_scaled("features", features, guess="nothing")
    batched, pieces = picture.layout.batched, pieces_of(picture.valid)
    return likeness(picture.data, radius, sharpness, floor, batched, pieces=pieces)


@full_precision
def contour_graph(
    boundaries: ImageLike, *, radius: float = 5.0, scale: float = 0.12, floor: float = 1e-4
) -> PixelGraph:
    """Join pixels by exp(−b / scale) + floor, with b the strongest boundary on the line between.

    Args:
        boundaries: One channel from any detector. It is scaled so that its strongest value is 1.
        radius: How far apart joined pixels may be, up to 10.
        scale: The boundary strength that cuts a weight to 1 / e.
        floor: The least weight.
    """
    strength, valid, batched = as_boundaries(boundaries)
    scale, pieces = checks.number("scale", scale), pieces_of(valid)
    return intervening_contours(strength, radius, scale, floor, batched, pieces=pieces)


def as_boundaries(
    value: ImageLike, within: Tensor | None = None
) -> tuple[Tensor, Tensor | None, bool]:
    """A checked boundary map `(B, 1, H, W)` that peaks at 1, its `valid`, and if it came as a batch."""
    batch, layout = as_batch("boundaries", value, within=within)
    strength = nodata.zeroed(as_float(batch.values).amax(1, keepdim=True), valid_of(batch))
    checks.refuse("boundaries", strength < 0, "a negative value", "pass strengths, not logits")
    peak = strength.amax((2, 3), keepdim=True).clamp(min=1e-30)
    return strength / peak, valid_of(batch), layout.batched


def likeness(
    features: Tensor,
    radius: float,
    sharpness: float | Tensor,
    floor: float,
    batched: bool = True,
    *,
    pieces: Tensor | None = None,
) -> PixelGraph:
    """`feature_graph` of a checked batch. Only pixels of the same one of `pieces` are joined."""
    offsets = _offsets(radius, floor)
    if not isinstance(sharpness, Tensor):
        checks.number("sharpness", sharpness, least=0)
    is_learning = isinstance(sharpness, Tensor) and sharpness.requires_grad
    if pieces is None and not is_learning and (kernels := building_kernels(features)):
        return _fused_likeness(features, offsets, sharpness, floor, batched, kernels)
    joined = _joined(offsets, features, pieces)
    others = all_shifted(features, offsets)
    squares = joined * torch.stack([(features - other).square().sum(1) for other in others], 1)
    count = joined.sum((-3, -2, -1), keepdim=True).clamp(min=1)
    mean = squares.sum((1, 2, 3), keepdim=True) / count
    return _graph(squares * (-sharpness / mean.clamp(min=1e-10)), offsets, floor, batched, pieces)


def _fused_likeness(
    features: Tensor, offsets: tuple[Offset, ...], sharpness: float | Tensor, floor: float,
    batched: bool, kernels: PixelGraphKernels,
) -> PixelGraph:  # fmt: skip
    batch, _, height, width = features.shape
    squares = features.new_empty(batch, len(offsets), height, width)
    kernels.squares(features.contiguous(), constant(offsets, torch.int64, features.device), squares)
    count = sum(max(height - dy, 0) * max(width - abs(dx), 0) for dy, dx in offsets)
    mean = squares.sum((1, 2, 3), keepdim=True) / max(count, 1)
    weights = squares.mul_(-sharpness / mean.clamp(min=1e-10)).clamp_(min=_LEAST).exp_().add_(floor)
    # Made from none of the samples, which saves a pass over them.
    graph = PixelGraph(weights[:0], offsets, batched=batched)
    return graph.reweighted(zero_outside(weights, offsets))


def intervening_contours(
    strength: Tensor,
    radius: float,
    scale: float,
    floor: float,
    batched: bool = True,
    *,
    pieces: Tensor | None = None,
) -> PixelGraph:
    """`contour_graph` of a checked batch."""
    offsets, planes = _offsets(radius, floor), []
    for dy, dx in offsets:
        steps, strongest = max(dy, abs(dx)), strength
        for step in range(1, steps + 1):
            y, x = dy * step / steps, dx * step / steps
            strongest = strongest.maximum(
                shifted(strength, (math.floor(y + 0.5), math.floor(x + 0.5)))
            )
        planes.append(strongest)
    return _graph(torch.cat(planes, 1) / -scale, offsets, floor, batched, pieces)


def _offsets(radius: float, floor: float) -> tuple[Offset, ...]:
    checks.number("floor", floor, least=0)
    return offsets_within(checks.number("radius", radius, least=1, most=10))


def _joined(offsets: tuple[Offset, ...], like: Tensor, pieces: Tensor | None) -> Tensor:
    """Which edges exist."""
    exists = inside(offsets, like.shape[2:], like.device)
    if pieces is None:
        return exists
    return exists & (pieces > 0) & (torch.cat(all_shifted(pieces, offsets), 1) == pieces)


def _graph(
    exponents: Tensor,
    offsets: tuple[Offset, ...],
    floor: float,
    batched: bool,
    pieces: Tensor | None,
) -> PixelGraph:
    graph = PixelGraph(exponents.clamp(min=_LEAST).exp() + floor, offsets, batched=batched)
    if pieces is not None:
        graph.weights, graph.valid = graph.weights * _joined(offsets, pieces, pieces), pieces > 0
    return graph
