"""`cutout` on the 12 GrabCut photographs that its numbers were not fitted on."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import gpuseg
from benchmarks import damage, datasets
from benchmarks.ablation.study import Study
from gpuseg.ops import resize
from gpuseg.pipelines.cutout import cuts, defaults, pipeline, preparation


class _Scene(NamedTuple):
    image: np.ndarray
    prompt: dict[str, object]
    truth: np.ndarray


def _enlarged_draft(evidence: cuts.Evidence, draft: cuts.Draft, tol: float) -> Tensor:
    return resize.linear(draft.field, evidence.prepared.colors.shape[2:])


def _colors_alone(evidence: cuts.Evidence, draft: cuts.Draft, tol: float) -> Tensor:
    seeds = evidence.prompt.seeds
    return seeds.where(seeds != 0, draft.models.unary(evidence.prepared.colors))


def _first_models(evidence: cuts.Evidence, guess: Tensor, **options: float) -> object:
    return cuts.fit_draft(evidence, guess, **options | {"tol": 0, "max_iter": 0})


def _patched(owner: object, name: str, value: object) -> Callable:
    return partial(mock.patch.object, owner, name, value)


_STAGES = {
    "refitting the colour models on a draft": _patched(pipeline, "fit_draft", _first_models),
    "the cut at full size, for the enlarged draft": _patched(pipeline, "cut_at_full_size", _enlarged_draft),
    "the cut at full size, for the colour models": _patched(pipeline, "cut_at_full_size", _colors_alone),
    "dropping stray pieces": _patched(pipeline, "drop_stray_pieces", lambda mask, _: mask),
}  # fmt: skip
# A box does not use this.
_STROKE_STAGES = {
    "sparse background samples near the object": _patched(defaults, "NEAR_OBJECT", 0),
}
_BOX_STAGES = {
    "setting off a plain backdrop": _patched(
        preparation,
        "set_off_backdrop",
        lambda colors: (colors, torch.zeros_like(colors[:, :1], dtype=bool)),
    ),
}


def studies(data: Path) -> list[Study]:
    photographs = list(datasets.grabcut(data, 1))[1::2]
    stroked = [_Scene(image, {"scribbles": marks}, truth) for image, marks, truth in photographs]
    boxed = [_Scene(x.image, {"box": datasets.widened_box(x.truth)}, x.truth) for x in stroked]
    products = [datasets.on_plain(*scene, 1.0) for scene in datasets.ecssd(data)[1::8]]
    on_white = [_Scene(image, {"box": box}, truth) for image, box, truth in products]
    study = partial(
        Study,
        degrade=lambda scene, seed: scene._replace(image=damage.degraded(scene.image, seed)),
        run=lambda scene: gpuseg.cutout(scene.image, **scene.prompt).mask,
        score=lambda mask, scene: datasets.object_iou(mask, scene.truth),
    )
    return [
        study("`cutout`, sparse strokes, IoU", stroked, stages=_STAGES | _STROKE_STAGES),
        study("`cutout`, a box, IoU", boxed, stages=_STAGES | _BOX_STAGES),
        study("`cutout`, a box, ECSSD objects on white, IoU", on_white, stages=_BOX_STAGES),
    ]
