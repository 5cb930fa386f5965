"""`refine` on CamVid val and on vessel masks. Its numbers were fitted on train, and on the first mask."""

from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from unittest import mock

import torch

import gpuseg
from benchmarks import damage, datasets
from benchmarks.ablation.study import Study
from benchmarks.refine import ours, scenes_of, vessels, with_noise
from gpuseg.pipelines.refine import defaults, pipeline, step


def _with(**numbers: float) -> AbstractContextManager:
    return mock.patch.object(defaults, "CRF", defaults.CRF._replace(**numbers))


def _equal_class_weights(mass: torch.Tensor, offsets: tuple, pseudocount: float) -> torch.Tensor:
    return torch.full_like(mass, 1 / len(offsets))


def _degraded(scene: tuple, seed: int) -> tuple:
    return scene[0], damage.degraded(scene[1], seed), *scene[2:]


def _faint(scene: tuple) -> tuple:
    """With a sixth of the contrast, and logits of ±3."""
    logits, image, *rest = scene
    faint = 0.5 + image / 6
    faint[0, :9], faint[1, :9] = 0, 1  # Or the picture would be stretched again.
    return 0.3 * logits, faint, *rest


def studies(data: Path) -> list[Study]:
    for_thin_things = {
        "the class weights": partial(
            mock.patch.object, step, "inverse_frequency", _equal_class_weights
        ),
        "the pixel as its own neighbour": partial(_with, own_weight=0),
        "sparing certain pixels the blur": partial(_with, doubt=1e-9),
    }
    streets = Study(
        title="`refine`, CamVid val, mean IoU a picture; degraded logits too",
        scenes=scenes_of(data, "camvid/val")[::3],
        degrade=lambda scene, seed: _degraded(with_noise([scene])[0], seed),
        run=lambda scene: ours(*scene[:2]),
        score=lambda labels, scene: datasets.mean_iou(labels + 1, scene[2] + 1),
        stages={
            "the messages by colour": partial(_with, strength=0),
            "the adjacent pixels": partial(_with, smoothness=0),
            "compressing the logits": partial(_with, knee=1e3),
            "the last blur": partial(mock.patch.object, defaults, "MOST_BLUR", 1e-3),
            "dropping classes that lead nowhere": partial(
                mock.patch.object, pipeline, "contending_classes", lambda *_: None
            ),
            "smoothing noisy logits": partial(mock.patch.object, pipeline, "denoised", lambda x: x),
            **for_thin_things,
        },
    )
    thin = Study(
        title="`refine`, faint vessels with exact logits, IoU",
        scenes=[_faint(scene) for scene in vessels(data)[1:]],
        degrade=_degraded,
        run=streets.run,
        score=lambda labels, scene: gpuseg.metrics.iou(labels > 0, scene[2] > 0),
        stages=for_thin_things,
    )
    return [streets, thin]
