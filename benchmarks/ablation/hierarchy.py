"""`hierarchy` on BSDS500 val. Its numbers were fitted on train."""

from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from unittest import mock

import torch

import gpuseg
from benchmarks import damage, datasets
from benchmarks.ablation.study import Study
from gpuseg.pipelines.hierarchy import cues, defaults, pipeline
from gpuseg.pipelines.hierarchy.merging import border_only_weights


def _with(**options: object) -> AbstractContextManager:
    return mock.patch.object(gpuseg, "hierarchy", partial(gpuseg.hierarchy, **options))


def _without_context() -> AbstractContextManager:
    return mock.patch.object(pipeline, "context_evidence", lambda _, planes: 0 * planes[0][:, :1])


def _without_merge_network() -> AbstractContextManager:
    return mock.patch.dict(defaults.MERGES, {None: border_only_weights(defaults.MIXES[None])})


def _without_textons() -> AbstractContextManager:
    return mock.patch.object(
        cues, "texton_map", lambda x: torch.zeros_like(x[:, 0, ::2, ::2], dtype=torch.int64)
    )


def _best_covering(tree: gpuseg.HierarchyResult, scene: tuple) -> float:
    """Leaving out a stage shifts the levels, so the cuts are by the number of regions."""
    ground_truth = [truth[::3, ::3] for truth in scene[1]]
    cuts = (tree.cut(regions=count)[::3, ::3] for count in (2, 4, 7, 12, 20, 35))
    return max(gpuseg.metrics.covering(labels, ground_truth) for labels in cuts)


def studies(data: Path) -> list[Study]:
    study = Study(
        title="`hierarchy`, BSDS500 val, covering at the best of six cuts",
        scenes=list(datasets.bsds(data, "val", 10)),
        degrade=lambda scene, seed: (damage.degraded(scene[0], seed), scene[1]),
        run=lambda scene: gpuseg.hierarchy(scene[0]),
        score=_best_covering,
        stages={
            "textons": _without_textons,
            "the context network": _without_context,
            "the merge network": _without_merge_network,
            "nothing, and PFE is added": partial(_with, embedding="pfe"),
        },
    )
    given = study._replace(
        title="The same with `boundaries=`, from `gpuseg.boundaries`",
        run=lambda scene: gpuseg.hierarchy(scene[0], boundaries=gpuseg.boundaries(scene[0])),
        stages={"PFE": partial(_with, embedding=None)},
    )
    return [study, given]
