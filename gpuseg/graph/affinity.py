"""Pixel graphs whose weights say how alike two pixels are."""

import math

import torch
from torch import Tensor

from gpuseg.core import backend, checks
from gpuseg.core.inputs import ImageLike, as_batch, as_float, as_picture
from gpuseg.graph.pixel import Offset, PixelGraph, inside, offsets_within, shifted
from gpuseg.ops.color import perceptual


@backend.full_precision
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
    picture = as_picture("image", image)
    return likeness(perceptual(picture.data), radius, sharpness, floor, picture.layout.batched)


@backend.full_precision
def feature_graph(
    features: ImageLike, *, radius: float = 1.5, sharpness: float = 2.0, floor: float = 1e-4
) -> PixelGraph:
    """As `color_graph`, with d the distance between your own `features`, one channel each."""
    picture = as_picture("features", features)
    return likeness(picture.data, radius, sharpness, floor, picture.layout.batched)


@backend.full_precision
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
    strength, batched = as_boundaries(boundaries)
    return intervening_contours(strength, radius, checks.number("scale", scale), floor, batched)


def as_boundaries(value: ImageLike) -> tuple[Tensor, bool]:
    """A checked boundary map `(B, 1, H, W)` that peaks at 1, and whether it came as a batch."""
    raw, layout = as_batch("boundaries", value)
    strength = as_float(raw).amax(1, keepdim=True)
    checks.refuse("boundaries", strength < 0, "a negative value", "pass strengths, not logits")
    return strength / strength.amax((2, 3), keepdim=True).clamp(min=1e-30), layout.batched


def likeness(
    features: Tensor, radius: float, sharpness: float | Tensor, floor: float, batched: bool = True
) -> PixelGraph:
    """`feature_graph` of a checked batch."""
    offsets = _offsets(radius, floor)
    if not isinstance(sharpness, Tensor):
        checks.number("sharpness", sharpness, least=0)
    valid = inside(offsets, features.shape[2:], features.device)
    squares = valid * torch.stack(
        [(features - shifted(features, offset)).square().sum(1) for offset in offsets], 1
    )
    mean = squares.sum((1, 2, 3), keepdim=True) / valid.sum().clamp(min=1)
    return _graph(squares * (-sharpness / mean.clamp(min=1e-10)), offsets, floor, batched)


def intervening_contours(
    strength: Tensor, radius: float, scale: float, floor: float, batched: bool = True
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
    return _graph(torch.cat(planes, 1) / -scale, offsets, floor, batched)


def _offsets(radius: float, floor: float) -> tuple[Offset, ...]:
    checks.number("floor", floor, least=0)
    return offsets_within(checks.number("radius", radius, least=1, most=10))


def _graph(
    exponents: Tensor, offsets: tuple[Offset, ...], floor: float, batched: bool
) -> PixelGraph:
    # The bound keeps the weights clear of slow subnormal numbers.
    return PixelGraph(exponents.clamp(min=-40).exp() + floor, offsets, batched=batched)
