"""`classify` on micrographs, photographs and synthetic small things that its numbers were not fitted on."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from unittest import mock

import torch

import gpuseg
from benchmarks import damage, datasets
from benchmarks.ablation.study import Study
from benchmarks.segsalsa import small_things
from gpuseg.methods.lorsal.model import Fitted
from gpuseg.pipelines.classify import class_size, defaults, extraction, pipeline, validation
from gpuseg.pipelines.classify.training import TrainingSet


def _with(**options: object) -> AbstractContextManager:
    return mock.patch.object(gpuseg, "classify", partial(gpuseg.classify, **options))


def _replaced(owner: object, name: str, value: object) -> Callable[[], AbstractContextManager]:
    return partial(mock.patch.object, owner, name, value)


def _nearest_mean(learner: gpuseg.Lorsal, examples: TrainingSet) -> Fitted:
    """Round Gaussians of one variance, one a class."""
    features, targets = examples
    means = (targets / targets.sum(1, keepdim=True)).mT @ features
    residuals = features - (targets > 0).to(features) @ means
    weights = means.mT / residuals.square().mean()
    intercept = -(means.mT * weights).sum(1) / 2
    return Fitted(0 * means[:, 0], torch.ones_like(means[:, 0]), weights, intercept)


_STAGES = {
    "LORSAL, for the nearest class mean": _replaced(pipeline, "fit_classifier", _nearest_mean),
    "SegSALSA": partial(_with, weight=0, max_iter=20, tol=0),
    "its guidance by edges": _replaced(extraction, "SENSITIVITY", 0),
    "texture features": _replaced(defaults, "TEXTURE_SCALES", {}),
}
_PRIOR = {"the spatial prior": partial(_with, locality=0)}
_VALIDATION = {"cross-validation": _replaced(validation, "assign_folds", lambda *_: None)}
_SIZES = {
    "class sizes in the prior": _replaced(class_size, "lifted_prior", lambda prior, *_: prior),
    "class sizes in the smoothing": _replaced(class_size, "weight_factors", lambda *_: 1),
}


def _study(title: str, scenes: list, stages: dict) -> Study:
    return Study(
        title=f"`classify`, {title}, mean IoU",
        scenes=scenes,
        degrade=lambda scene, seed: (damage.degraded(scene[0], seed), *scene[1:]),
        run=lambda scene: gpuseg.classify(*scene[:2]).labels,
        score=lambda labels, scene: datasets.mean_iou(labels, scene[2]),
        stages=stages,
    )


def studies(data: Path) -> list[Study]:
    cells = datasets.scribbled(data, "blood")[1::2]
    photographs = [scene for index, scene in enumerate(datasets.grabcut(data, 1)) if index % 5]
    membranes = datasets.scribbled(data, "isbi2012")[1::2]
    small = [small_things(kind, data, size=256, seed=1) for kind in ("spots", "wires", "vessels")]
    return [
        _study("blood cells", cells, _STAGES | _PRIOR),
        _study("GrabCut photographs", photographs[::2], _PRIOR),
        _study("membranes", membranes, _STAGES | _VALIDATION),
        _study("synthetic spots, wires and vessels", small, _SIZES),
    ]
