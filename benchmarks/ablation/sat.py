"""`sat` on BSDS500 val and on vessel masks. Its numbers were fitted on train, and on the first mask."""

from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from unittest import mock

import gpuseg
from benchmarks import damage, datasets
from benchmarks.ablation.study import Study
from benchmarks.measure import load


def _with(**options: object) -> AbstractContextManager:
    return mock.patch.object(gpuseg, "sat", partial(gpuseg.sat, **options))


def studies(data: Path) -> list[Study]:
    study = Study(
        title="`sat`, k=4, BSDS500 val, covering",
        scenes=list(datasets.bsds(data, "val", 4)),
        degrade=lambda scene, seed: (damage.degraded(scene[0], seed), scene[1]),
        run=lambda scene: gpuseg.sat(scene[0], 4).labels,
        score=lambda labels, scene: gpuseg.metrics.covering(labels, scene[1]),
        stages={
            "AITV smoothing": partial(_with, fidelity=1e4),
            "lifting to Lab": partial(_with, lift=None),
            "the restarts of k-means": partial(_with, restarts=1),
            "merging small objects": partial(_with, min_size=0),
        },
    )
    masks = [load(path, "L") for path in sorted((data / "retina").iterdir())[1:]]
    noisy = Study(
        title="`sat`, k=2, vessel masks under noise of 0.3, F1",
        scenes=[(damage.gaussian(mask, 0.3, 0).astype("f4"), mask > 0.5) for mask in masks],
        degrade=lambda scene, seed: (damage.degraded(scene[0], seed), scene[1]),
        run=lambda scene: gpuseg.sat(scene[0], 2).labels,
        score=lambda labels, scene: gpuseg.metrics.f1(labels > 0, scene[1]),
        stages={"AITV smoothing": study.stages["AITV smoothing"]},
    )
    return [study, noisy]
