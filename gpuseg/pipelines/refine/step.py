"""The definition: mean-field inference in a CRF whose pairwise terms are sparse and far-reaching.

m = class weight · (own weight · q + Σ over the neighbours of k q)
q ← softmax(unary + strength · m / (Σ m + damping) + smoothness · mean of the adjacent q)

Here q are the beliefs, m the messages, and k is a kernel on the difference in colour. A class's weight
is the inverse of its initial share of the neighbours, whatever their colour. So m measures how well the
pixel's colour suits the class, and a thin thing does not lose for being thin. The pixel is among its
own neighbours, so that this holds even where no other lies on the thing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.tensors import per_sample_view
from gpuseg.ops import filters, resize
from gpuseg.ops.color import leading_components, perceptual
from gpuseg.ops.mean_field import Offsets, messages
from gpuseg.pipelines.refine import defaults

# The logit of a class that is ruled out. It is finite, so that gradients are.
FLOOR = -1e4
# A class this far behind the best is ruled out, even where upsampling has mixed `FLOOR` with others.
_RULED_OUT = -FLOOR / 4


class Weights(NamedTuple):
    """Those of the update, as in the formula above."""

    strength: Tensor | float
    smoothness: Tensor | float
    damping: Tensor | float


class Problem(NamedTuple):
    """A CRF on a batch.

    Attributes:
        features: Three channels of colour, in units of their σ.
        valid: 0 where data is missing, and else 1.
        offsets: From a pixel to its neighbours.
        own_weight: How many neighbours the pixel itself counts as.
    """

    unary: Tensor
    features: Tensor
    valid: Tensor
    offsets: Offsets
    own_weight: Tensor | float


def colors_of(picture: Tensor) -> Tensor:
    """Three channels of a batch in 0–1."""
    colors = perceptual(picture) if picture.shape[1] == 3 else leading_components(picture, 3)
    space_padding = (0, 0) * (picture.ndim - 2)
    return functional.pad(colors, (*space_padding, 0, 3 - colors.shape[1]))


def radii_for(
    shape: tuple[int, ...], reach: float, scales: tuple[float, ...] | None = None
) -> tuple[float, ...]:
    """The share `reach` of the picture's side, in steps along each axis. `scales` are a grid's."""
    scales = scales or (1.0,) * len(shape)
    side = (math.prod(shape) / math.prod(scales)) ** (1 / len(shape))
    radius = max(reach * side, defaults.LEAST_REACH_IN_PIXELS)
    return tuple(radius * scale for scale in scales)


def usual_reach(coarse: tuple[int, ...], least: float) -> float:
    """A border may be off by a cell of the logits, so the neighbours reach past one."""
    cells_a_side = math.prod(coarse) ** (1 / len(coarse))
    reach: float = max(least, defaults.LEAST_REACH_IN_CELLS / cells_a_side)
    return min(reach, defaults.MOST_REACH)


def blur_sigmas(
    coarse: tuple[int, ...], shape: tuple[int, ...], radii: tuple[float, ...]
) -> tuple[float, ...]:
    """The final blur's σ along each axis, in pixels. It is finer than what the logits resolve."""
    sigmas = []
    for cells, length, radius in zip(coarse, shape, radii, strict=True):
        sigma = max(defaults.CRF.blur * length / cells, defaults.LEAST_BLUR)
        sigmas.append(min(sigma, defaults.MOST_BLUR * radius))
    return tuple(sigmas)


def two_class_logits(log_odds: Tensor) -> Tensor:
    """The logits whose softmax has the sigmoid of one channel as its second class."""
    return torch.cat([torch.zeros_like(log_odds), log_odds], 1)


def upsampled(logits: Tensor, shape: tuple[int, ...]) -> Tensor:
    return logits if logits.shape[2:] == shape else resize.linear(logits, shape)


def unary_of(logits: Tensor, knee: Tensor | float) -> Tensor:
    """Minus how far each class is behind the best, compressed beyond the `knee`."""
    behind = logits.amax(1, keepdim=True) - logits
    return torch.where(behind < _RULED_OUT, -knee * (behind / knee).log1p(), FLOOR)


def pseudocount_for(logits: Tensor, part: Tensor | float) -> Tensor:
    """As a share of the neighbours: `part` of an even share among the classes that win somewhere."""
    is_best = logits == logits.amax(1, keepdim=True)
    winning_classes = is_best.flatten(2).any(2).sum(1).to(logits)
    return per_sample_view(part / winning_classes.clamp(min=1), logits)


def inverse_frequency(mass: Tensor, offsets: Offsets, pseudocount: Tensor | float) -> Tensor:
    """Class weights from `mass`, the sum of the neighbours' beliefs."""
    return (mass + pseudocount * max(len(offsets), 1)).reciprocal()


def class_weights_of(problem: Problem, pseudocount: Tensor | float) -> Tensor:
    """Each class's weight at each pixel, from the initial beliefs."""
    beliefs = problem.unary.softmax(1) * problem.valid
    colorless = torch.zeros_like(beliefs[:, :1])
    mass = _gathered(beliefs, colorless, problem)
    return inverse_frequency(mass, problem.offsets, pseudocount)


def step(logits: Tensor, problem: Problem, class_weights: Tensor, weights: Weights) -> Tensor:
    """One mean-field update of the beliefs' logits."""
    beliefs = logits.softmax(1) * problem.valid
    incoming = _gathered(beliefs, problem.features, problem) * class_weights
    gain = weights.strength / (incoming.sum(1, keepdim=True) + weights.damping)
    return problem.unary + gain * incoming + weights.smoothness * _adjacent_mean(beliefs)


def blurred(beliefs: Tensor, problem: Problem, taps: Sequence[Tensor]) -> Tensor:
    """Without the small regions that sparse neighbours leave. There are `taps` for each axis.

    A straight border stays where it is, and a class that is ruled out stays so.
    """
    # The floor also keeps the blur clear of slow subnormal numbers.
    smooth = (beliefs * problem.valid).clamp(min=1e-12)
    for axis, along in enumerate(taps, -len(taps)):
        smooth = filters.correlate(smooth, along, axis)
    smooth = smooth.masked_fill(problem.unary <= FLOOR, 0)
    return smooth / smooth.sum(1, keepdim=True)


def certainty(beliefs: Tensor, problem: Problem) -> Tensor:
    """The share of its own belief that a pixel keeps against the blur: 1 where it has no doubt."""
    doubt = 1 - beliefs.amax(1, keepdim=True) * problem.valid
    return (1 - doubt / defaults.CRF.doubt).clamp(min=0)


def _gathered(beliefs: Tensor, features: Tensor, problem: Problem) -> Tensor:
    return messages(beliefs, features, problem.offsets) + problem.own_weight * beliefs


def _adjacent_mean(beliefs: Tensor) -> Tensor:
    """The mean over 3 pixels along each axis. Nothing comes from outside."""
    total = functional.pad(beliefs, (1, 1) * (beliefs.ndim - 2))
    for axis, length in enumerate(beliefs.shape[2:], 2):
        before = total.narrow(axis, 0, length)
        pair = before + total.narrow(axis, 1, length)
        total = pair + total.narrow(axis, 2, length)
    return total / 3 ** (beliefs.ndim - 2)
