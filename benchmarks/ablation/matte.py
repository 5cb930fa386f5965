"""`matte` on the 7 alphamatting.com pictures that its numbers were not fitted on."""

from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from torch import Tensor

import gpuseg
from benchmarks import damage, datasets
from benchmarks.ablation.study import Study
from gpuseg.methods.matting.solve import Matte, Settings, Trimap
from gpuseg.pipelines.matte import alpha, defaults, pipeline


def _guess_alone(colors: Tensor, trimap: Trimap, guess: Tensor, settings: Settings) -> Matte:
    solved = guess.new_ones(len(guess), dtype=bool)
    return Matte(trimap.foreground.to(guess).where(trimap.known, guess), solved, solved.long())


def _score(found: Tensor, scene: tuple[np.ndarray, ...]) -> float:
    _, trimap, truth = scene
    return 1 - datasets.alpha_error(found.numpy(), trimap, truth)


def studies(data: Path) -> list[Study]:
    stages = {
        "closed-form matting": partial(mock.patch.object, alpha, "solve", _guess_alone),
        "the coarser sizes": partial(mock.patch.object, defaults, "COARSEST_SIDE", 10**6),
        "clearing the haze": partial(mock.patch.object, pipeline, "clear_haze", lambda x: x),
    }
    study = Study(
        title="`matte`, alphamatting.com, 1 − error",
        scenes=datasets.matting(data)[1::2],
        degrade=lambda scene, seed: (damage.degraded(scene[0], seed), *scene[1:]),
        run=lambda scene: gpuseg.matte(*scene[:2]).alpha,
        score=_score,
        stages=stages,
    )
    from_masks = Study(
        title="`matte` from a mask, alphamatting.com, 1 − error",
        scenes=study.scenes,
        degrade=study.degrade,
        run=lambda scene: gpuseg.matte(scene[0], scene[2] > 0.5).alpha,
        score=_score,
        stages={"widening the band": partial(mock.patch.object, defaults, "SOFT", 1)},
    )
    return [study, from_masks]
