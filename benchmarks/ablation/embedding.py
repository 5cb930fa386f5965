"""`ncut` and `pfe_segment` on BSDS500 val."""

from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from unittest import mock

import gpuseg
from benchmarks import damage, datasets
from benchmarks.ablation.study import Study
from gpuseg.methods.pfe import solver
from gpuseg.methods.pfe.step import State
from gpuseg.pipelines.embedding import ncut


def _with(name: str, **options: object) -> AbstractContextManager:
    return mock.patch.object(gpuseg, name, partial(getattr(gpuseg, name), **options))


def _skipping(*stages: str) -> AbstractContextManager:
    """Those of PFE's stages leave the embedding as it is."""

    def rest(state: State, *_: object) -> State:
        return state._replace(error=0 * state.error)

    return mock.patch.multiple(solver, **dict.fromkeys(stages, rest))


def studies(data: Path) -> list[Study]:
    cuts = Study(
        title="`ncut`, k=6, BSDS500 val, covering",
        scenes=list(datasets.bsds(data, "val", 10)),
        degrade=lambda scene, seed: (damage.degraded(scene[0], seed), scene[1]),
        run=lambda scene: gpuseg.ncut(scene[0], 6).labels,
        score=lambda labels, scene: gpuseg.metrics.covering(labels, scene[1]),
        stages={
            "the blur": partial(mock.patch.object, ncut.defaults, "NCUT_BLUR", 1e-3),
            "the eigensolver, after its first step": partial(_with, "ncut", tol=0, max_iter=1),
            "weighting by eigenvalues": partial(_with, "ncut", method="plain"),
            "merging small objects": partial(
                mock.patch.object, ncut, "remove_small_objects", lambda _, found: found.labels
            ),
        },
    )
    flat = cuts._replace(
        title="`pfe_segment`, k=6, BSDS500 val, covering",
        run=lambda scene: gpuseg.pfe_segment(scene[0], 6).labels,
        stages={
            "the spectral initialisation": partial(_with, "pfe_segment", init="random"),
            "PFE's two stages": partial(_skipping, "first_stage", "second_stage"),
            "stage II": partial(_skipping, "second_stage"),
            "weighting the channels": partial(_with, "pfe_segment", weighting=False),
        },
    )
    return [cuts, flat]
