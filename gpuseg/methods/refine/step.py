"""The definition: mean-field rounds in which each pixel polls those near it that have its colour.

q ← softmax(unary + strength · Σ kq / (Σ k + abstention) + nearness · mean of the adjacent q)
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.methods.refine.defaults import CELLS, VOTERS
from gpuseg.ops import votes
from gpuseg.ops.color import leading_components, perceptual

# Below this, a class is ruled out.
FLOOR = -1e4


class Problem(NamedTuple):
    """`features` are three channels in units of their σ. `present` is 0 where data is missing."""

    unary: Tensor
    features: Tensor
    present: Tensor
    offsets: votes.Offsets
    strength: Tensor | float
    nearness: Tensor | float
    abstention: Tensor | float


def colors_of(picture: Tensor) -> Tensor:
    """Three channels of a batch in 0–1."""
    colors = perceptual(picture) if picture.shape[1] == 3 else leading_components(picture, 3)
    return functional.pad(colors, (0, 0) * (picture.ndim - 2) + (0, 3 - colors.shape[1]))


def offsets_for(
    shape: tuple[int, ...], reach: float, scales: tuple[float, ...] | None = None
) -> votes.Offsets:
    """Within the share `reach` of the picture's side. `scales` are a grid's."""
    scales = scales or (1.0,) * len(shape)
    side = (math.prod(shape) / math.prod(scales)) ** (1 / len(shape))
    return votes.spiral(VOTERS, tuple(max(reach * side, 2) * x for x in scales))


def usual_reach(coarse: tuple[int, ...], least: float) -> float:
    """A border may be off by a cell of the logits, so the votes reach past one."""
    return min(max(least, CELLS / math.prod(coarse) ** (1 / len(coarse))), 0.25)


def enlarged(logits: Tensor, shape: tuple[int, ...]) -> Tensor:
    if logits.shape[2:] == shape:
        return logits
    return functional.interpolate(
        logits, shape, mode="bilinear" if len(shape) == 2 else "trilinear"
    )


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


def shares(polled: Tensor, problem: Problem) -> Tensor:
    """What the votes `(B, K, …)` add to each class."""
    mass = polled.sum(1, keepdim=True) + problem.abstention * max(len(problem.offsets), 1)
    return polled * (problem.strength / mass)


def step(scores: Tensor, problem: Problem) -> Tensor:
    """The next logits."""
    beliefs = scores.softmax(1) * problem.present
    polled = votes.votes(beliefs, problem.features, problem.offsets)
    return problem.unary + shares(polled, problem) + problem.nearness * adjacent(beliefs)
