"""Collect training sets from pictures, and fit LORSAL to them.

A training set holds no picture, so those of pictures of any sizes can be joined along their rows.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn import functional

from gpuseg.methods.lorsal.classifier import Lorsal, train
from gpuseg.methods.lorsal.model import Fitted
from gpuseg.ops import nodata
from gpuseg.pipelines.classify import defaults
from gpuseg.pipelines.classify.examples import Examples, table
from gpuseg.pipelines.classify.extraction import Extractor
from gpuseg.pipelines.classify.pictures import Pictures
from gpuseg.pipelines.classify.segmentation import SolvedTile


class TrainingSet(NamedTuple):
    """`features` `(B, N, F)` and `targets` `(B, N, K)`. Rows whose targets are 0 are padding."""

    features: Tensor
    targets: Tensor


def default_learner(pictures: Pictures, class_count: int, seed: int) -> Lorsal:
    """A few wide Gaussians serve grey and colour better than many narrow ones, and far sooner."""
    has_own_features = pictures.own_features is not None
    learner = Lorsal(
        l1=defaults.L1, tol=defaults.TRAINING_TOL, standardize=has_own_features, seed=seed
    )
    if has_own_features or pictures.channels > 3:
        return learner
    return replace(
        learner,
        width=defaults.LEARNING.width_for(class_count),
        landmarks=min(defaults.LANDMARKS_PER_CLASS * class_count, learner.landmarks),
    )


def supervised_set(extractor: Extractor, examples: Examples) -> TrainingSet:
    """The marked pixels."""
    return TrainingSet(extractor.features_at(examples.places), examples.targets)


def semi_supervised_set(
    extractor: Extractor, examples: Examples, solved: Iterable[SolvedTile]
) -> TrainingSet:
    """The E step of EM: random pixels join the marked ones, with their posterior as the target."""
    places, is_unmarked = _with_random_places(extractor.pictures, examples)
    cores = ((part.tile, part.field * part.likelihoods) for part in solved)
    posterior = extractor.pictures.gather(places, cores)
    posterior = posterior / posterior.sum(2, keepdim=True)
    added_rows = places.shape[1] - examples.places.shape[1]
    marked_targets = functional.pad(examples.targets, (0, 0, 0, added_rows))
    targets = posterior.where(is_unmarked[..., None], marked_targets)
    return TrainingSet(extractor.features_at(places), targets)


def fit_classifier(learner: Lorsal, training_set: TrainingSet) -> Fitted:
    """One classifier a sample."""
    return train(learner, training_set.features, training_set.targets, "the classifier")[0]


def _with_random_places(pictures: Pictures, examples: Examples) -> tuple[Tensor, Tensor]:
    """`(B, N)`: each sample's examples followed by random valid places, and which are the latter."""
    counts = [
        max(defaults.EM_PIXELS_PER_EXAMPLE * len(chosen.places), defaults.EM_LEAST_PIXELS)
        for chosen in examples.chosen
    ]
    random_places = examples.random_places(counts, pictures.pixel_count)
    rows, flags = [], []
    for chosen, added in zip(examples.chosen, random_places, strict=True):
        rows.append(np.concatenate([chosen.places, added]))
        flags.append(np.repeat([0, 1], [len(chosen.places), len(added)]))
    places = table(rows, examples.places)
    is_random = table(flags, examples.places) > 0
    if pictures.valid is not None:
        places = nodata.ValidPlaces(pictures.valid)[places].where(is_random, places)
    return places, is_random
