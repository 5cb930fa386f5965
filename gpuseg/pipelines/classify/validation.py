"""Cross-validation that holds out whole strokes, or whole pictures.

Pixels of one stroke are alike, so holding out single ones would favour whatever learns them by heart.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array
from gpuseg.ops.tiles import Tile
from gpuseg.pipelines.classify import defaults, ridge
from gpuseg.pipelines.classify.examples import Examples, Marked, table
from gpuseg.pipelines.classify.extraction import Extractor

# The fold of an example that is never held out.
NO_FOLD = -1


class Gains(NamedTuple):
    """The factors on the two optional groups of features."""

    shape: float
    context: float


class Choice(NamedTuple):
    """What did best on one sample's held-out strokes. Things are thin if smoothing harmed them."""

    gains: Gains
    is_thin: bool


def assign_folds(marked: Marked, chosen: Marked, shape: tuple[int, ...]) -> Array | None:
    """The fold of each `chosen` mark, or None if there are too few strokes to judge by.

    The only stroke of a class is never held out.
    """
    folds = np.full(len(chosen.values), NO_FOLD)
    stroke_count = 0
    for value in np.unique(chosen.values):
        is_member = chosen.values == value
        pieces = _stroke_at(chosen.places[is_member], marked.places[marked.values == value], shape)
        strokes, numbers = np.unique(pieces, return_inverse=True)
        if len(strokes) > 1:
            folds[is_member] = (numbers + stroke_count) % defaults.FOLDS
            stroke_count += len(strokes)
    return folds if stroke_count >= defaults.FEWEST_STROKES else None


def assign_picture_folds(chosen: list[Marked]) -> Array | None:
    """The fold of each mark of all the pictures, or None if no picture can be held out.

    A mark is not held out if that would leave its class without examples.
    """
    values = np.concatenate([some.values for some in chosen])
    counts = [len(some.values) for some in chosen]
    folds = np.repeat(np.arange(len(chosen)) % defaults.FOLDS, counts)
    held_out_classes = 0
    for value in np.unique(values):
        is_member = values == value
        if len(np.unique(folds[is_member])) > 1:
            held_out_classes += 1
        else:
            folds[is_member] = NO_FOLD
    return folds if held_out_classes > 1 else None


def cross_validate(
    extractor: Extractor, examples: Examples, folds: list[Array | None]
) -> list[Choice | None]:
    """A choice for each sample that has `folds`."""
    if all(own is None for own in folds):
        return [None] * len(folds)
    rows = [np.full(1, NO_FOLD) if own is None else own for own in folds]
    fold_table = table(rows, examples.places, length=examples.places.shape[1], fill=NO_FOLD)
    groups = _groups_around(extractor, examples.places)
    errors = _held_out_errors(groups, examples.targets, fold_table).tolist()
    return [
        None if own is None else _best_choice(smoothed_error, candidate_errors)
        for own, (smoothed_error, *candidate_errors) in zip(folds, errors, strict=True)
    ]


def _stroke_at(places: Array, marked_places: Array, shape: tuple[int, ...]) -> Array:
    """Which connected piece of `marked_places` each of `places` lies in."""
    from scipy import ndimage

    def cells_of(flat: Array) -> tuple[Array, ...]:
        return tuple(axis // defaults.STROKE_CELL for axis in np.unravel_index(flat, shape))

    is_marked = np.zeros([length // defaults.STROKE_CELL + 1 for length in shape], bool)
    is_marked[cells_of(marked_places)] = True
    pieces, _ = ndimage.label(is_marked, np.ones((3,) * len(shape)))
    return np.asarray(pieces[cells_of(places)])


def _groups_around(extractor: Extractor, places: Tensor) -> tuple[Tensor, ...]:
    """Each of the `feature_groups` at and round `places`, as `(B, 1 + neighbours, N, F)`."""
    widths: list[int] = []

    def all_features(tile: Tile) -> Tensor:
        groups = extractor.feature_groups(tile)
        widths[:] = [group.shape[1] for group in groups]
        return torch.cat(groups, 1)[tile.core_in_wide]

    beside = extractor.pictures.neighbours(places, [defaults.SMOOTHING_REACH])
    around = [places, *beside[:, 0].unbind(1)]
    features = extractor.pictures.evaluate_at(torch.cat(around, 1), all_features)
    return tuple(features.unflatten(1, (len(around), -1)).split(widths, 3))


class Split(NamedTuple):
    """The examples as a regression that is solved for all folds at once.

    Attributes:
        weights: `(B, N)`.
        responses: `(B, N, K)`: one-hot, less its mean.
        is_held_out: `(B, folds, N)`.
        is_scored: `(B, N)`: whether any fold holds the example out.
    """

    weights: Tensor
    responses: Tensor
    is_held_out: Tensor
    is_scored: Tensor

    @classmethod
    def of(cls, targets: Tensor, folds: Tensor) -> "Split":
        fold_numbers = torch.arange(defaults.FOLDS, device=folds.device)
        return cls(
            weights=targets.sum(2),
            responses=(targets > 0).to(targets) - 1 / targets.shape[2],
            is_held_out=folds[:, None] == fold_numbers[:, None],
            is_scored=folds != NO_FOLD,
        )

    def fit(self, design: Tensor) -> Tensor:
        """Each fold's coefficients, from the examples that it does not hold out."""
        training_weights = self.weights[:, None] * ~self.is_held_out
        weighted = (design[:, None] * training_weights[..., None]).mT
        return ridge.solve(weighted @ design[:, None], weighted @ self.responses[:, None])

    def error(self, design: Tensor, coefficients: Tensor) -> Tensor:
        """`(B,)`: the squared error of each example under the fold that holds it out, summed."""
        scores = (design[:, None] @ coefficients * self.is_held_out[..., None]).sum(1)
        lowest = -1 / self.responses.shape[2]
        misses = (scores.clamp(lowest, 1 + lowest) - self.responses).square().sum(2)
        return (misses * self.weights * self.is_scored).sum(1)


def candidate_gains() -> list[Gains]:
    """The first has neither optional group."""
    numbers = defaults.LEARNING
    pairs = itertools.product((0.0, numbers.shape_gain), (0.0, numbers.context_gain))
    return [Gains(shape, context) for shape, context in pairs]


def _held_out_errors(groups: tuple[Tensor, ...], targets: Tensor, folds: Tensor) -> Tensor:
    """`(B, 1 + candidates)`: the error of the first candidate when smoothed, then that of each."""
    basic, shape, context = groups
    split = Split.of(targets, folds)
    errors = []
    for index, gains in enumerate(candidate_gains()):
        features = torch.cat([basic, gains.shape * shape, gains.context * context], 3)
        basis = ridge.Basis.around(features[:, 0], targets)
        coefficients = split.fit(basis.at_examples)
        if index == 0:
            around = basis.at(features.flatten(1, 2)).unflatten(1, features.shape[1:3])
            errors.append(split.error(around.mean(1), coefficients))
        errors.append(split.error(basis.at_examples, coefficients))
    return torch.stack(errors, 1)


def _best_choice(smoothed_error: float, errors: list[float]) -> Choice:
    """The candidate of least error, where each departure from the usual features pays a margin."""
    handicap = 1 + defaults.LEARNING.margin
    is_thin = smoothed_error > handicap * errors[0]
    candidates = candidate_gains()
    costs = []
    for gains, error in zip(candidates, errors, strict=True):
        # Thin things are known by their shape, so for them it is usual to have those features.
        departures = [(gains.shape != 0) != is_thin, gains.context != 0]
        costs.append(error * handicap ** departures.count(True))
    return Choice(candidates[int(np.argmin(costs))], is_thin)
