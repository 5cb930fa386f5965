"""Pixel graphs whose weights measure how alike two pixels are."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.random import Generator
from gpuseg.core.tensors import as_float
from gpuseg.graph import defaults
from gpuseg.graph.offsets import Offset, all_shifted, inside, offsets_within, shifted, zero_outside
from gpuseg.graph.pixel import PixelGraph, building_kernels
from gpuseg.image.inputs import as_batch, as_scaled, valid_of
from gpuseg.image.raster import ImageLike
from gpuseg.ops import nodata
from gpuseg.ops.color import perceptual
from gpuseg.ops.components import pieces_of
from gpuseg.runtime import backend
from gpuseg.runtime.constants import constant
from gpuseg.runtime.precision import full_precision
from gpuseg_kernels.pixel_graph import PIXEL_GRAPH, PixelGraphKernels

# This bound on exponents keeps the weights clear of slow subnormal numbers.
_LEAST_EXPONENT = -40


class BoundaryMap(NamedTuple):
    """A checked map `(B, 1, H, W)` that peaks at 1, where it has data, and if it came as a batch."""

    strength: Tensor
    valid: Tensor | None
    batched: bool


@full_precision
def color_graph(
    image: ImageLike,
    *,
    radius: float = defaults.RADIUS,
    sharpness: float = defaults.SHARPNESS,
    floor: float = defaults.FLOOR,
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
    features = perceptual(picture.bounded)
    pieces = pieces_of(picture.valid)
    return gaussian_affinity(
        features, radius, sharpness, floor, picture.layout.batched, pieces=pieces
    )


@full_precision
def feature_graph(
    features: ImageLike,
    *,
    radius: float = defaults.RADIUS,
    sharpness: float = defaults.SHARPNESS,
    floor: float = defaults.FLOOR,
) -> PixelGraph:
    """As `color_graph`, with d the distance between your own `features`, one channel each."""
    picture = as_scaled("features", features, guess="nothing")
    pieces = pieces_of(picture.valid)
    return gaussian_affinity(
        picture.data, radius, sharpness, floor, picture.layout.batched, pieces=pieces
    )


@full_precision
def contour_graph(
    boundaries: ImageLike,
    *,
    radius: float = defaults.CONTOUR_RADIUS,
    scale: float = defaults.CONTOUR_SCALE,
    floor: float = defaults.FLOOR,
) -> PixelGraph:
    """Join pixels by exp(−b / scale) + floor, with b the strongest boundary on the line between.

    Args:
        boundaries: One channel from any detector. It is scaled so that its strongest value is 1.
        radius: How far apart joined pixels may be, up to 10.
        scale: The boundary strength that cuts a weight to 1 / e.
        floor: The least weight.
    """
    given = as_boundaries(boundaries)
    scale = checks.number("scale", scale)
    pieces = pieces_of(given.valid)
    return intervening_contours(given.strength, radius, scale, floor, given.batched, pieces=pieces)


def as_boundaries(value: ImageLike, within: Tensor | None = None) -> BoundaryMap:
    """Read a caller's boundary map. Of several channels, the strongest counts."""
    batch, layout = as_batch("boundaries", value, within=within)
    valid = valid_of(batch)
    strength = nodata.zeroed(as_float(batch.values).amax(1, keepdim=True), valid)
    checks.refuse("boundaries", strength < 0, "a negative value", "pass strengths, not logits")
    peak = strength.amax((2, 3), keepdim=True).clamp(min=1e-30)
    return BoundaryMap(strength / peak, valid, layout.batched)


def gaussian_affinity(
    features: Tensor,
    radius: float,
    sharpness: float | Tensor,
    floor: float,
    batched: bool = True,
    *,
    pieces: Tensor | None = None,
) -> PixelGraph:
    """`feature_graph` of a checked batch. Only pixels of the same one of `pieces` are joined."""
    offsets = _checked_offsets(radius, floor)
    if not isinstance(sharpness, Tensor):
        checks.number("sharpness", sharpness, least=0)
    learns_sharpness = isinstance(sharpness, Tensor) and sharpness.requires_grad
    if pieces is None and not learns_sharpness and (kernels := building_kernels(features)):
        weights = _fused_weights(kernels, features, offsets, sharpness, floor)
        # The constructor would mask the weights again. Given no samples, it skips that pass.
        return PixelGraph(weights[:0], offsets, batched=batched).reweighted(weights)

    exists = _existing_edges(offsets, features, pieces)
    neighbours = all_shifted(features, offsets)
    squares = exists * torch.stack([(features - other).square().sum(1) for other in neighbours], 1)
    edge_count = exists.sum((-3, -2, -1), keepdim=True).clamp(min=1)
    mean = squares.sum((1, 2, 3), keepdim=True) / edge_count
    exponents = squares * (-sharpness / mean.clamp(min=1e-10))
    return _exponential_graph(exponents, offsets, floor, batched, pieces)


def _fused_weights(
    kernels: PixelGraphKernels,
    features: Tensor,
    offsets: tuple[Offset, ...],
    sharpness: float | Tensor,
    floor: float,
) -> Tensor:
    """The weights of `likeness` for a picture with no missing data, computed in place."""
    batch, _, height, width = features.shape
    squares = features.new_empty(batch, len(offsets), height, width)
    kernels.squares(features.contiguous(), constant(offsets, torch.int64, features.device), squares)
    edge_count = sum(max(height - dy, 0) * max(width - abs(dx), 0) for dy, dx in offsets)
    mean = squares.sum((1, 2, 3), keepdim=True) / max(edge_count, 1)
    exponents = squares.mul_(-sharpness / mean.clamp(min=1e-10))
    weights = exponents.clamp_(min=_LEAST_EXPONENT).exp_().add_(floor)
    return zero_outside(weights, offsets)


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
    offsets = _checked_offsets(radius, floor)
    strongest = torch.cat([_strongest_on_line(strength, offset) for offset in offsets], 1)
    return _exponential_graph(strongest / -scale, offsets, floor, batched, pieces)


def _strongest_on_line(strength: Tensor, offset: Offset) -> Tensor:
    """At each pixel, the maximum along the straight line from it to the pixel at `offset`."""
    dy, dx = offset
    steps = max(dy, abs(dx))
    strongest = strength
    for step in range(1, steps + 1):
        y = math.floor(dy * step / steps + 0.5)
        x = math.floor(dx * step / steps + 0.5)
        strongest = strongest.maximum(shifted(strength, (y, x)))
    return strongest


def _checked_offsets(radius: float, floor: float) -> tuple[Offset, ...]:
    checks.number("floor", floor, least=0)
    return offsets_within(checks.number("radius", radius, least=1, most=10))


def _existing_edges(offsets: tuple[Offset, ...], like: Tensor, pieces: Tensor | None) -> Tensor:
    """Bool: the edges that stay in the picture, and within one of `pieces`."""
    exists = inside(offsets, like.shape[2:], like.device)
    if pieces is None:
        return exists
    return exists & (pieces > 0) & (torch.cat(all_shifted(pieces, offsets), 1) == pieces)


def _exponential_graph(
    exponents: Tensor,
    offsets: tuple[Offset, ...],
    floor: float,
    batched: bool,
    pieces: Tensor | None,
) -> PixelGraph:
    """The graph with the weights exp(exponents) + floor."""
    weights = exponents.clamp(min=_LEAST_EXPONENT).exp() + floor
    graph = PixelGraph(weights, offsets, batched=batched)
    if pieces is not None:
        graph.weights = graph.weights * _existing_edges(offsets, pieces, pieces)
        graph.valid = pieces > 0
    return graph


@backend.probe(PIXEL_GRAPH)
def _probe(generator: Generator) -> list[Tensor]:
    graph = gaussian_affinity(generator.uniform(2, 2, 5, 7), 1.5, 1.0, 0.0)
    return [graph.weights, graph.degree, graph.coarsened().weights]
