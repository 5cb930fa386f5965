"""`PixelClassifier.fit`: one model from the marks on several pictures."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.backbones.backbone import Source, Tokens, as_backbone
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.methods.lorsal.model import Fitted
from gpuseg.ops.tiles import Tile
from gpuseg.pipelines.classify import class_size, defaults, familiarity, ridge, validation
from gpuseg.pipelines.classify.additions import Additions
from gpuseg.pipelines.classify.examples import (
    Marked,
    balanced_targets,
    check_class_count,
    table,
    thin_marks,
)
from gpuseg.pipelines.classify.extraction import Extractor
from gpuseg.pipelines.classify.features import Recipe, with_projection
from gpuseg.pipelines.classify.marked_pictures import MarkedPicture, read_marked_pictures
from gpuseg.pipelines.classify.normalization import KINDS, Kind, Normalization
from gpuseg.pipelines.classify.training import TrainingSet, default_learner, fit_classifier
from gpuseg.pipelines.classify.validation import Gains
from gpuseg.runtime.precision import full_precision


class Learned(NamedTuple):
    """The parts of a `PixelClassifier`."""

    classes: tuple[int, ...]
    channels: int
    recipe: Recipe
    fitted: Fitted
    backbone: str | None
    additions: Additions


class _Examples(NamedTuple):
    """The marks to learn from: those `chosen` on each picture, and all as rows of one table.

    Attributes:
        targets: `(1, N, K)`.
        folds: `(1, N)`, or None if nothing can be held out.
        are_pictures_held_out: Whether the folds are of whole pictures, and not of strokes.
    """

    chosen: list[Marked]
    targets: Tensor
    folds: Tensor | None
    are_pictures_held_out: bool


class _Candidate(NamedTuple):
    """The examples' features under one normalisation, each as `(1, 1 + neighbours, N, F)`."""

    normalization: Normalization
    recipe: Recipe
    basic: Tensor
    shape: Tensor
    context: Tensor
    tokens: Tensor

    def features(self, gains: Gains, token_gain: float) -> Tensor:
        """As an `Extractor` gives them."""
        parts = [self.basic]
        if any(gains):
            parts += [gains.shape * self.shape, gains.context * self.context]
        if token_gain:
            parts.append(token_gain * self.tokens)
        return torch.cat(parts, 3)


class _Verdict(NamedTuple):
    """What did best on the held-out marks under one normalisation."""

    gains: Gains
    token_gain: float
    error: float


@full_precision
def fit(
    pictures: object, scribbles: object, backbone: Source | None, normalize: str, seed: int
) -> Learned:
    """Pool the marks, choose by cross-validation how to see the pictures, and train."""
    checks.choice("normalize", normalize, ("auto", *KINDS))
    network = None if backbone is None else as_backbone(backbone)
    marked_pictures = read_marked_pictures(pictures, scribbles, network)
    classes = _classes_of(marked_pictures)
    examples = _choose_examples(marked_pictures, seed)

    kinds = _kinds_to_try(normalize, examples)
    candidates = [_describe(marked_pictures, examples, kind) for kind in kinds]
    verdicts = [_cross_validate(candidate, examples) for candidate in candidates]
    best = _best_normalization(verdicts)
    candidate, verdict = candidates[best], verdicts[best]

    first = marked_pictures[0]
    features = candidate.features(verdict.gains, verdict.token_gain)
    learner = default_learner(first.pictures, len(classes), seed)
    fitted = fit_classifier(learner, TrainingSet(features[:, 0], examples.targets))
    around_marks = fitted.probabilities(features.flatten(1, 2)).unflatten(1, features.shape[1:3])
    return Learned(
        classes=classes,
        channels=first.pictures.channels,
        recipe=_completed(candidate.recipe, verdict).sample(0),
        fitted=fitted.sample(0),
        backbone=None if network is None else repr(network),
        additions=Additions(
            encoding=first.encoding,
            class_sizes=class_size.sizes_from(around_marks, examples.targets),
            normalization=candidate.normalization,
            palette=_palette(marked_pictures, candidate),
        ),
    )


def _classes_of(marked_pictures: list[MarkedPicture]) -> tuple[int, ...]:
    classes = sorted({value for picture in marked_pictures for value in picture.marked.classes})
    if len(classes) < 2:
        raise InputError(f"scribbles has only the class {classes[0]}; mark at least two")
    check_class_count(len(classes))
    return tuple(classes)


def _choose_examples(marked_pictures: list[MarkedPicture], seed: int) -> _Examples:
    """Each picture gives an equal share at most, so that a much marked one does not rule."""
    share = math.ceil(defaults.POOLED_EXAMPLES_PER_CLASS / len(marked_pictures))
    most = min(share, defaults.EXAMPLES_PER_CLASS)
    chosen = [thin_marks(picture.marked, most, seed) for picture in marked_pictures]
    values = np.concatenate([some.values for some in chosen])
    like = marked_pictures[0].pictures.like

    folds = validation.assign_picture_folds(chosen)
    are_pictures_held_out = folds is not None
    if folds is None:
        folds = _stroke_folds(marked_pictures, chosen)
    return _Examples(
        chosen=chosen,
        targets=table([balanced_targets(values)], like),
        folds=None if folds is None else torch.from_numpy(folds)[None].to(like.device),
        are_pictures_held_out=are_pictures_held_out,
    )


def _stroke_folds(marked_pictures: list[MarkedPicture], chosen: list[Marked]) -> Array | None:
    by_picture = []
    for picture, some in zip(marked_pictures, chosen, strict=True):
        folds = validation.assign_folds(picture.marked, some, picture.pictures.grid.shape)
        by_picture.append(np.full(len(some.places), validation.NO_FOLD) if folds is None else folds)
    folds = np.concatenate(by_picture)
    return folds if (folds != validation.NO_FOLD).any() else None


def _kinds_to_try(normalize: str, examples: _Examples) -> list[Kind]:
    """Only a held-out picture can show that a normalisation helps."""
    if normalize != "auto":
        return [kind for kind in KINDS if kind == normalize]
    return list(KINDS) if examples.are_pictures_held_out else ["none"]


def _describe(marked_pictures: list[MarkedPicture], examples: _Examples, kind: Kind) -> _Candidate:
    normalization = Normalization.towards([picture.pixels for picture in marked_pictures], kind)
    recipe = _shared_recipe(marked_pictures, normalization)
    by_picture = [
        _features_around(picture, some, _own_recipe(picture, recipe, normalization))
        for picture, some in zip(marked_pictures, examples.chosen, strict=True)
    ]
    groups = (torch.cat(group, 2) for group in zip(*by_picture, strict=True))
    return _Candidate(normalization, recipe, *groups)


def _shared_recipe(marked_pictures: list[MarkedPicture], normalization: Normalization) -> Recipe:
    """A scale that holds all the pictures, and the principal axes of their spectra and tokens."""
    own_levels = [
        normalization.reference_levels(picture.levels, picture.pixels)
        for picture in marked_pictures
    ]
    levels = _envelope(torch.cat(torch.broadcast_tensors(*own_levels)))
    if all(picture.levels.shape[2] == 1 for picture in marked_pictures):
        levels = _envelope(levels.permute(2, 1, 0))
    bounds = _envelope(torch.cat([picture.bounds for picture in marked_pictures]))
    recipe = Recipe(levels=levels, bounds=bounds)

    spectra = [
        _own_recipe(picture, recipe, normalization).scaled(picture.pixels, levels.new_ones(()))
        for picture in marked_pictures
    ]
    recipe = with_projection(recipe, torch.cat(spectra, 2))
    return _with_token_axes(recipe, marked_pictures)


def _envelope(ranges: Tensor) -> Tensor:
    """`(1, 2, …)`: the least low and the greatest high of `ranges` `(B, 2, …)`."""
    return torch.stack([ranges[:, 0].amin(0), ranges[:, 1].amax(0)])[None]


def _with_token_axes(recipe: Recipe, marked_pictures: list[MarkedPicture]) -> Recipe:
    tokens = [x.pictures.tokens for x in marked_pictures if x.pictures.tokens is not None]
    if not tokens:
        return recipe
    last_layers = torch.cat([some.layers[-1].flatten(2) for some in tokens], 2)
    shares = torch.cat([some.share.flatten(2) for some in tokens], 2)
    mean, axes = Tokens((last_layers,), shares).principal_axes(defaults.BACKBONE_COMPONENTS)
    return recipe._replace(token_mean=mean, token_axes=axes)


def _own_recipe(picture: MarkedPicture, recipe: Recipe, normalization: Normalization) -> Recipe:
    return recipe._replace(levels=normalization.own_levels(recipe.levels, picture.pixels))


def _features_around(picture: MarkedPicture, chosen: Marked, recipe: Recipe) -> list[Tensor]:
    """Each group of features, at the marks and at the distances that measure a class's size."""
    pictures = picture.pictures
    extractor = Extractor.of(pictures, recipe)
    widths: list[int] = []

    def all_features(tile: Tile) -> Tensor:
        groups = [*extractor.feature_groups(tile), extractor.token_features(tile)]
        widths[:] = [group.shape[1] for group in groups]
        return torch.cat(groups, 1)[tile.core_in_wide]

    places = torch.from_numpy(chosen.places)[None].to(pictures.raw.device)
    around = pictures.neighbours(places, defaults.SIZE_DISTANCES)
    features = pictures.evaluate_at(torch.cat([places, around.flatten(1)], 1), all_features)
    return list(features.unflatten(1, (-1, places.shape[1])).split(widths, 3))


def _cross_validate(candidate: _Candidate, examples: _Examples) -> _Verdict:
    """Marks on several pictures can bear all the features, so leaving some out must win by a margin."""
    has_tokens = candidate.tokens.shape[3] > 0
    all_gains = validation.candidate_gains()
    if examples.folds is None:
        return _Verdict(all_gains[0], defaults.BACKBONE_WEIGHT if has_tokens else 0.0, math.inf)
    split = validation.Split.of(examples.targets, examples.folds)
    handicap = 1 + defaults.LEARNING.margin
    verdicts = []
    token_gains = defaults.POOLED_BACKBONE_WEIGHTS if has_tokens else (0.0,)
    for gains, token_gain in itertools.product(all_gains, token_gains):
        features = candidate.features(gains, token_gain)[:, 0]
        design = ridge.Basis.around(features, examples.targets).at_examples
        error = float(split.error(design, split.fit(design)))
        verdicts.append(_Verdict(gains, token_gain, error * handicap ** gains.count(0)))
    return min(verdicts, key=lambda verdict: verdict.error)


def _best_normalization(verdicts: list[_Verdict]) -> int:
    """Any but the first must win by a margin, since it also removes real differences of brightness."""
    handicap = 1 + defaults.LEARNING.margin
    costs = [verdicts[0].error, *(handicap * verdict.error for verdict in verdicts[1:])]
    return int(np.argmin(costs))


def _completed(recipe: Recipe, verdict: _Verdict) -> Recipe:
    like = recipe.levels
    gains = verdict.gains
    recipe = recipe._replace(
        gains=like.new_tensor([gains]) if any(gains) else None,
        weight=like.new_tensor([defaults.POOLED_WEIGHT]),
    )
    if recipe.token_axes is None or not verdict.token_gain:
        return recipe._replace(token_mean=None, token_axes=None)
    return recipe._replace(token_axes=verdict.token_gain * recipe.token_axes)


def _palette(marked_pictures: list[MarkedPicture], candidate: _Candidate) -> Tensor:
    """Colours from all the pictures."""
    count = math.ceil(defaults.POOLED_PALETTE / len(marked_pictures))
    colors = []
    for picture in marked_pictures:
        recipe = _own_recipe(picture, candidate.recipe, candidate.normalization)
        pixels = picture.pictures.some_pixels(max(count, defaults.LEAST_PALETTE))
        colors.append(familiarity.colors_of(pixels.to(recipe.levels), recipe)[0])
    return torch.cat(colors)
