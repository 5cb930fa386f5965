"""Choose features and smoothing by cross-validation that holds out whole strokes.

Pixels of one stroke are alike, so holding out single ones would favour whatever learns them by heart.
Kernel ridge regression stands in for LORSAL here, since it solves all folds at once. Tensors lead with
the batch, and rows whose targets are 0 only fill up the end of a sample.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array
from gpuseg.methods.lorsal.classifier import gaussians, shares_of
from gpuseg.ops.matrices import identity
from gpuseg.pipelines.classify.defaults import Learning
from gpuseg.pipelines.classify.examples import Marked

_FOLDS, _LANDMARKS, _RIDGE = 5, 64, 0.3
# With fewer strokes that can be held out, there is nothing to judge by.
_FEWEST = 6
# Marks this near are one stroke; smoothing is tried on pixels this far from a mark.
_JOINED, REACH = 4, 4


class Choice(NamedTuple):
    """The gains of the two groups of extra features, and whether things are thin."""

    gains: tuple[float, float]
    is_thin: bool


def folds_of(marked: Marked, chosen: Marked, shape: tuple[int, ...]) -> Array | None:
    """The fold of each `chosen` mark; −1 where its stroke is its class's only one."""
    from scipy import ndimage

    everywhere, at = (np.unravel_index(x.places, shape) for x in (marked, chosen))
    classes, folds = chosen.values, np.full(len(chosen.values), -1)
    count = 0
    for value in np.unique(classes):
        cells = np.zeros([length // _JOINED + 1 for length in shape], bool)
        cells[tuple(axis[marked.values == value] // _JOINED for axis in everywhere)] = True
        pieces = ndimage.label(cells, np.ones((3,) * len(shape)))[0]
        own = pieces[tuple(axis[classes == value] // _JOINED for axis in at)]
        strokes, numbers = np.unique(own, return_inverse=True)
        if len(strokes) > 1:
            folds[classes == value], count = (numbers + count) % _FOLDS, count + len(strokes)
    return folds if count >= _FEWEST else None


def _bases(points: Tensor, others: Tensor, targets: Tensor, numbers: Learning) -> list[Tensor]:
    """The Gaussians round some of `points`, at those and at `others`."""
    shares = shares_of(targets)
    mean = shares @ points
    radius = (shares @ (points - mean).square().sum(2, keepdim=True)).sqrt()
    scale = numbers.width_for(targets.shape[2]) * radius.clamp(min=1e-6)
    points, others = (points - mean) / scale, (others - mean) / scale
    counts = targets.any(2).sum(1, keepdim=True)
    strides = (counts // _LANDMARKS).clamp(min=1)
    most = int(((counts + strides - 1) // strides).max())
    places = torch.arange(most, device=points.device) * strides
    landmarks = points.take_along_dim(places.minimum(counts - 1)[..., None], 1)
    return [gaussians(x, landmarks) * (places < counts)[:, None] for x in (points, others)]


def choose(
    groups: tuple[Tensor, ...], targets: Tensor, folds: Tensor, numbers: Learning
) -> list[Choice]:
    """`groups` are the plain features and the two extras, each `(B, 1 + neighbours, N, F)`."""
    tried = list(itertools.product((0.0, numbers.shape), (0.0, numbers.context)))
    mass, wanted = targets.sum(2), (targets > 0).to(targets) - 1 / targets.shape[2]
    held = folds[:, None] == torch.arange(_FOLDS, device=folds.device)[:, None]
    low = -1 / targets.shape[2]

    def error(basis: Tensor, fitted: Tensor) -> Tensor:
        scores = (basis[:, None] @ fitted * held[..., None]).sum(1)
        misses = (scores.clamp(low, 1 + low) - wanted).square().sum(2)
        return (misses * mass * (folds >= 0)).sum(1)

    errors: list[Tensor] = []
    for a, b in tried:
        points = torch.cat([groups[0], a * groups[1], b * groups[2]], 3)
        # Smoothing is tried on the plain features only.
        others = points[:, : 0 if errors else None].flatten(1, 2)
        basis, around = _bases(points[:, 0], others, targets, numbers)
        weighted = (basis[:, None] * (mass[:, None] * ~held)[..., None]).mT
        gram = weighted @ basis[:, None] + _RIDGE * identity(basis.shape[2], basis)
        weights = torch.linalg.solve_ex(gram, weighted @ wanted[:, None]).result
        if not errors:
            errors.append(error(around.unflatten(1, points.shape[1:3]).mean(1), weights))
        errors.append(error(basis, weights))

    found = []
    for smoothed, *own in torch.stack(errors, 1).tolist():
        is_thin = smoothed > (1 + numbers.margin) * own[0]
        # Thin things are known by their shape, so for them it is the lack of it that must prove itself.
        costs = [(1 + numbers.margin) ** ((bool(a) != is_thin) + bool(b)) for a, b in tried]
        found.append(Choice(tried[int(np.argmin(np.multiply(own, costs)))], is_thin))
    return found


def guess(points: Tensor, targets: Tensor, others: Tensor, numbers: Learning) -> Tensor:
    """The likeliest class of each of `others`."""
    basis, beyond = _bases(points, others, targets, numbers)
    gram = basis.mT @ (targets.sum(2, keepdim=True) * basis)
    gram = gram + _RIDGE * identity(basis.shape[2], basis)
    return (beyond @ torch.linalg.solve_ex(gram, basis.mT @ targets).result).argmax(2)


def agreement(first: Array, second: Array, count: int) -> float:
    """Cohen's κ of two lists of classes."""
    own, other = (np.bincount(x, minlength=count) / len(x) for x in (first, second))
    chance = float(own @ other)
    return (float(np.mean(first == second)) - chance) / max(1 - chance, 1e-6)
