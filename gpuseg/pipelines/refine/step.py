"""The definition: mean-field rounds in which each pixel polls those near it that have its colour.

v = rarity · mean of the voters' kq
q ← softmax(unary + strength · v / (Σ v + abstention) + nearness · mean of the adjacent q)

A class's `rarity` is the inverse of its share among the voters at the start, whatever their colour. So v
says how well the pixel's colour suits the class, and a thin thing is not outvoted for being thin.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.tensors import per_sample_view
from gpuseg.ops import filters, mean_field, resize
from gpuseg.ops.color import leading_components, perceptual
from gpuseg.ops.mean_field import messages
from gpuseg.pipelines.refine.defaults import CELLS

# Below this, a class is ruled out.
FLOOR = -1e4


class Problem(NamedTuple):
    """`features` are three channels in units of their σ. `present` is 0 where data is missing."""

    unary: Tensor
    features: Tensor
    present: Tensor
    offsets: mean_field.Offsets
    strength: Tensor | float
    nearness: Tensor | float
    abstention: Tensor | float
    rarity: Tensor | None = None


def colors_of(picture: Tensor) -> Tensor:
    """Three channels of a batch in 0–1."""
    colors = perceptual(picture) if picture.shape[1] == 3 else leading_components(picture, 3)
    return functional.pad(colors, (0, 0) * (picture.ndim - 2) + (0, 3 - colors.shape[1]))


def radii_for(
    shape: tuple[int, ...], reach: float, scales: tuple[float, ...] | None = None
) -> tuple[float, ...]:
    """The share `reach` of the picture's side, in steps along each axis. `scales` are a grid's."""
    scales = scales or (1.0,) * len(shape)
    side = (math.prod(shape) / math.prod(scales)) ** (1 / len(shape))
    return tuple(max(reach * side, 2) * x for x in scales)


def usual_reach(coarse: tuple[int, ...], least: float) -> float:
    """A border may be off by a cell of the logits, so the votes reach past one."""
    return min(max(least, CELLS / math.prod(coarse) ** (1 / len(coarse))), 0.25)


def enlarged(logits: Tensor, shape: tuple[int, ...]) -> Tensor:
    return logits if logits.shape[2:] == shape else resize.linear(logits, shape)


def unary_of(logits: Tensor, knee: Tensor | float) -> Tensor:
    """How far each class is behind the best, compressed beyond the `knee`."""
    behind = logits.amax(1, keepdim=True) - logits
    return torch.where(behind < -FLOOR / 4, -knee * (behind / knee).log1p(), FLOOR)


def adjacent(beliefs: Tensor) -> Tensor:
    """The mean over 3 pixels along each axis. Nothing comes from outside."""
    wide = functional.pad(beliefs, (1, 1) * (beliefs.ndim - 2))
    for axis, length in enumerate(beliefs.shape[2:], 2):
        wide = (
            wide.narrow(axis, 0, length)
            + wide.narrow(axis, 1, length)
            + wide.narrow(axis, 2, length)
        )
    return wide / 3 ** (beliefs.ndim - 2)


def quorum_for(logits: Tensor, quorum: Tensor | float) -> Tensor:
    """As a share of the voters: `quorum` over the number of classes that win somewhere."""
    winners = (logits == logits.amax(1, keepdim=True)).flatten(2).any(2).sum(1).to(logits)
    return per_sample_view(quorum / winners.clamp(min=1), logits)


def rarity_of(turnout: Tensor, offsets: mean_field.Offsets, quorum: Tensor | float) -> Tensor:
    """From the sum of the voters' beliefs. It includes the division that makes the votes a mean."""
    return (turnout + quorum * max(len(offsets), 1)).reciprocal()


def balanced(problem: Problem, quorum: Tensor | float) -> Problem:
    """The problem with its `rarity`."""
    beliefs = problem.unary.softmax(1) * problem.present
    turnout = messages(beliefs, torch.zeros_like(beliefs[:, :1]), problem.offsets)
    return problem._replace(rarity=rarity_of(turnout, problem.offsets, quorum))


def step(scores: Tensor, problem: Problem) -> Tensor:
    """The next logits."""
    beliefs = scores.softmax(1) * problem.present
    polled = messages(beliefs, problem.features, problem.offsets)
    polled = polled if problem.rarity is None else polled * problem.rarity
    gain = problem.strength / (polled.sum(1, keepdim=True) + problem.abstention)
    return problem.unary + gain * polled + problem.nearness * adjacent(beliefs)


def settled(beliefs: Tensor, problem: Problem, radii: tuple[float, ...], blur: float) -> Tensor:
    """Without specks. A blur leaves a straight border where it is. A class that is ruled out stays so."""
    # The floor also keeps the blur clear of slow subnormal numbers.
    blurred = filters.gaussian((beliefs * problem.present).clamp(min=1e-12), blur, scales=radii)
    blurred = blurred.masked_fill(problem.unary <= FLOOR, 0)
    return blurred / blurred.sum(1, keepdim=True)
