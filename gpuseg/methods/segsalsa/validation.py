"""Choose features and smoothing by cross-validation that holds out whole strokes.

Pixels of one stroke are alike, so holding out single ones would favour whatever learns them by heart.
Kernel ridge regression stands in for LORSAL here, since it solves all folds at once.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.methods.segsalsa.defaults import Learning
from gpuseg.methods.segsalsa.lorsal import gaussians
from gpuseg.ops.matrices import identity

_FOLDS, _LANDMARKS, _RIDGE = 5, 64, 0.3
# With fewer strokes that can be held out, there is nothing to judge by.
_FEWEST = 6
# Marks this near are one stroke; smoothing is tried on pixels this far from a mark.
_JOINED, REACH = 4, 4


class Choice(NamedTuple):
    """The gains of the two groups of extra features, or None for neither; and whether things are thin."""

    gains: tuple[float, float] | None
    is_thin: bool


def folds_of(marks: Tensor, places: Tensor) -> Tensor | None:
    """For the flat `places` in `marks`, each one's fold; −1 where its stroke is its class's only one."""
    from scipy import ndimage

    known = marks.cpu().numpy()
    at = np.unravel_index(places.cpu().numpy(), known.shape)
    marked, classes, folds = known.nonzero(), known[at], np.full(len(places), -1)
    count = 0
    for value in np.unique(classes):
        cells = np.zeros([length // _JOINED + 1 for length in known.shape], bool)
        cells[tuple(axis[known[marked] == value] // _JOINED for axis in marked)] = True
        pieces = ndimage.label(cells, np.ones((3,) * known.ndim))[0]
        own = pieces[tuple(axis[classes == value] // _JOINED for axis in at)]
        strokes, numbers = np.unique(own, return_inverse=True)
        if len(strokes) > 1:
            folds[classes == value], count = (numbers + count) % _FOLDS, count + len(strokes)
    return torch.from_numpy(folds).to(places.device) if count >= _FEWEST else None


def choose(groups: tuple[Tensor, ...], targets: Tensor, folds: Tensor, numbers: Learning) -> Choice:
    """`groups` are the plain features and the two extras, each `(1 + neighbours, N, F)`."""
    tried = list(itertools.product((0.0, numbers.shape), (0.0, numbers.context)))
    points = torch.stack(
        [torch.cat([groups[0], a * groups[1], b * groups[2]], 2) for a, b in tried]
    )
    points = points - points[:, :1].mean(2, keepdim=True)
    radius = points[:, :1].square().sum(3, keepdim=True).mean(2, keepdim=True).sqrt()
    points = points / (numbers.width_for(targets.shape[1]) * radius.clamp(min=1e-6))
    landmarks = points[:, 0, :: max(1, points.shape[2] // _LANDMARKS)]

    mass, wanted = targets.sum(1), (targets > 0).to(targets)
    wanted = wanted - 1 / wanted.shape[1]
    held = folds == torch.arange(_FOLDS, device=folds.device)[:, None]
    bases = torch.stack([gaussians(x[0], y) for x, y in zip(points, landmarks, strict=True)])
    weighted = (bases[:, None] * (mass * ~held)[..., None]).mT
    gram = weighted @ bases[:, None] + _RIDGE * identity(bases.shape[2], bases)
    weights = torch.linalg.solve_ex(gram, weighted @ wanted).result

    def error(basis: Tensor, fitted: Tensor) -> Tensor:
        scores = (basis[..., None, :, :] @ fitted * held[..., None]).sum(-3)
        misses = (scores.clamp(wanted.amin(), wanted.amax()) - wanted).square().sum(-1)
        return (misses * mass * (folds >= 0)).sum(-1)

    errors = error(bases, weights)
    around = gaussians(points[0].flatten(0, 1), landmarks[0]).unflatten(0, points.shape[1:3])
    is_thin = bool(error(around.mean(0), weights[0]) > (1 + numbers.margin) * errors[0])
    # Thin things are known by their shape, so for them it is the lack of it that must prove itself.
    costs = [(1 + numbers.margin) ** ((bool(a) != is_thin) + bool(b)) for a, b in tried]
    best = int((errors * errors.new_tensor(costs)).argmin())
    return Choice(tried[best] if best else None, is_thin)


def guess(points: Tensor, targets: Tensor, others: Tensor, numbers: Learning) -> Tensor:
    """The likeliest class of each of `others`."""
    mean = points.mean(0)
    scale = numbers.width_for(targets.shape[1]) * (points - mean).square().sum(1).mean().sqrt()
    points, others = ((x - mean) / scale.clamp(min=1e-6) for x in (points, others))
    landmarks = points[:: max(1, len(points) // _LANDMARKS)]
    basis = gaussians(points, landmarks)
    gram = basis.T @ (targets.sum(1, keepdim=True) * basis) + _RIDGE * identity(
        len(landmarks), basis
    )
    return (
        gaussians(others, landmarks) @ torch.linalg.solve_ex(gram, basis.T @ targets).result
    ).argmax(1)


def agreement(first: Tensor, second: Tensor, count: int) -> float:
    """Cohen's κ of two lists of classes."""
    own, other = (torch.bincount(x, minlength=count) / len(x) for x in (first, second))
    chance = float(own @ other)
    return (float((first == second).float().mean()) - chance) / max(1 - chance, 1e-6)
