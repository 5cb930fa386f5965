"""How small each class's things are, and how those are spared the prior and the smoothing.

A size is from 0 to 1, where 1 is a class that needs no care. Sizes are `(B, K)`.
"""

import itertools

import torch
from torch import Tensor

from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.lorsal.model import Fitted
from gpuseg.pipelines.classify import defaults
from gpuseg.pipelines.classify.examples import Examples
from gpuseg.pipelines.classify.extraction import Extractor
from gpuseg.runtime.constants import constant


def measure_class_sizes(extractor: Extractor, fitted: Fitted, examples: Examples) -> Tensor | None:
    """From what the classifier sees round the marks. None if no class of any sample is small.

    A class that the classifier confuses with others counts as large, since its islands are then errors.
    """
    around = extractor.pictures.neighbours(examples.places, defaults.SIZE_DISTANCES)
    places = torch.cat([examples.places, around.flatten(1)], 1)
    probabilities = fitted.probabilities(extractor.features_at(places)).detach()
    by_offset = probabilities.unflatten(1, (-1, examples.places.shape[1]))
    return sizes_from(by_offset, examples.targets)


def sizes_from(by_offset: Tensor, targets: Tensor) -> Tensor | None:
    """From the probabilities `(B, 1 + neighbours, N, K)` at the marks and at `SIZE_DISTANCES`."""
    shares = targets / targets.sum(1, keepdim=True)
    half_widths = _half_widths(by_offset[:, 0], by_offset[:, 1:], shares)
    smallness = (1 - half_widths / defaults.FULL_HALF_WIDTH).clamp(min=0)
    sizes = 1 - _reliability(by_offset[:, 0], shares) * smallness
    return sizes if bool((sizes < 1).any()) else None


def lifted_prior(prior: Tensor, probabilities: Tensor, sizes: Tensor) -> Tensor:
    """The spatial prior, with less against a small class where the classifier sees it."""
    smallness = 1 - _per_class(sizes, probabilities)
    return prior ** (1 - smallness * _evidence(probabilities))


def weight_factors(weight: Tensor, probabilities: Tensor, sizes: Tensor) -> Tensor:
    """`(B, 1, *space)`: lowers `weight` to what a class's size bears, on and beside its things."""
    bearable = defaults.WEIGHT_AT_FULL_SIZE * _per_class(sizes, probabilities)
    excess = (1 - bearable / per_sample_view(weight, probabilities)).clamp(min=0)
    return 1 - _dilated((excess * _evidence(probabilities)).amax(1, keepdim=True))


def _half_widths(at_marks: Tensor, around: Tensor, shares: Tensor) -> Tensor:
    """In pixels: how far each class goes on from its marks, along the axis where that is least.

    The further of an axis's two sides counts, so that a mark beside a border does not look thin.
    `around` is `(B, distances × axes × 2, N, K)`, and `shares` are the marks' weights in their class.
    """
    distances = defaults.SIZE_DISTANCES
    own = (at_marks * shares).sum(1).clamp(min=1e-6)
    unbroken = around.unflatten(1, (len(distances), -1, 2)).cummin(1).values
    inside = (unbroken.amax(3).amin(2) * shares[:, None]).sum(2)
    gaps = tuple(far - near for near, far in itertools.pairwise((1, *distances)))
    return 1 + constant(gaps, own.dtype, own.device) @ inside / own


def _reliability(at_marks: Tensor, shares: Tensor) -> Tensor:
    """1 for a class that is found at its own marks and at no others, falling to 0."""
    confusion = shares.mT @ at_marks
    hits = confusion.diagonal(dim1=1, dim2=2)
    errors = (1 - hits) + (confusion.sum(1) - hits)
    span = defaults.UNRELIABLE_ERROR - defaults.RELIABLE_ERROR
    return ((defaults.UNRELIABLE_ERROR - errors) / span).clamp(0, 1)


def _evidence(probabilities: Tensor) -> Tensor:
    """Squared, so that a pixel that the classifier is unsure of gets little care."""
    return probabilities.square()


def _per_class(sizes: Tensor, like: Tensor) -> Tensor:
    return sizes.to(like).view(*sizes.shape, *[1] * (like.ndim - 2))


def _dilated(maps: Tensor) -> Tensor:
    """By one pixel along each axis, since a border costs on both of its sides."""
    for axis, length in enumerate(maps.shape[2:], 2):
        wide = torch.cat([maps.narrow(axis, 0, 1), maps, maps.narrow(axis, -1, 1)], axis)
        maps = maps.maximum(wide.narrow(axis, 0, length)).maximum(wide.narrow(axis, 2, length))
    return maps
