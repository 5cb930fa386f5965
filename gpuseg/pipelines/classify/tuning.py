"""Complete a `Recipe` from the scribbles: which features to add, and how much to smooth."""

import numpy as np
import torch

from gpuseg.core.tensors import Array, per_sample_view
from gpuseg.methods.segsalsa.defaults import GUIDED_WEIGHT
from gpuseg.pipelines.classify import defaults, validation
from gpuseg.pipelines.classify.examples import Examples
from gpuseg.pipelines.classify.extraction import Extractor
from gpuseg.pipelines.classify.features import Recipe
from gpuseg.pipelines.classify.group import Group
from gpuseg.pipelines.classify.locality import Compactness
from gpuseg.pipelines.classify.pictures import Pictures
from gpuseg.pipelines.classify.validation import Choice


def add_backbone_features(recipe: Recipe, pictures: Pictures, compactness: Compactness) -> Recipe:
    """With the leading axes of any tokens, weighted by compactness.

    Among scattered things a token covers many, and tells nothing of any one.
    """
    if pictures.tokens is None or compactness.is_zero:
        return recipe
    mean, directions = pictures.tokens.principal_axes(defaults.BACKBONE_COMPONENTS)
    weight = per_sample_view(defaults.BACKBONE_WEIGHT * compactness.on_device, directions)
    return recipe._replace(token_mean=mean, token_axes=directions * weight)


def choose_features_and_smoothing(
    recipe: Recipe, group: Group, extractor: Extractor, examples: Examples, compactness: Compactness
) -> Recipe:
    """With `gains` and `weight`, by cross-validation where the strokes allow it.

    The caller's own features and spectral cubes are left with the usual smoothing.
    """
    pictures = group.pictures
    if pictures.own_features is not None or recipe.projection is not None:
        return recipe
    choices = validation.cross_validate(extractor, examples, _folds(group, examples, compactness))
    weights = _weights_by_compactness(pictures, compactness)
    gains = np.zeros((len(choices), len(validation.Gains._fields)))
    for index, choice in enumerate(choices):
        if choice is not None:
            gains[index] = choice.gains
            weights[index] = _validated_weight(choice)
    return recipe._replace(
        gains=torch.from_numpy(gains).to(pictures.like) if gains.any() else None,
        weight=torch.from_numpy(weights).to(pictures.like),
    )


def _folds(group: Group, examples: Examples, compactness: Compactness) -> list[Array | None]:
    """None for a fully compact sample, where wide features would learn position, not appearance."""
    shape = group.pictures.grid.shape
    samples = zip(compactness.on_host, group.marked, examples.chosen, strict=True)
    return [
        None if share == 1 else validation.assign_folds(marked, chosen, shape)
        for share, marked, chosen in samples
    ]


def _weights_by_compactness(pictures: Pictures, compactness: Compactness) -> Array:
    """Compact regions bear more smoothing, the more so in a large picture."""
    side = pictures.pixel_count ** (1 / len(pictures.grid.shape))
    compact = min(side / defaults.FULL_WEIGHT_SIDE, 1) * defaults.LEARNING.compact_weight
    usual = GUIDED_WEIGHT
    return np.asarray(usual + compactness.on_host * max(compact - usual, 0))


def _validated_weight(choice: Choice) -> float:
    return defaults.LEARNING.thin_weight if choice.is_thin else GUIDED_WEIGHT
