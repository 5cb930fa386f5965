"""`instances` on the 30 pictures of nuclei that its numbers were not fitted on."""

from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks import instances
from benchmarks.ablation.study import Study
from gpuseg.metrics import object_f1
from gpuseg.pipelines.instances import defaults


def _degraded(scene: instances.Scene, seed: int) -> instances.Scene:
    changes = instances.uneven, instances.dim, instances.noisy
    return changes[seed % 3](*scene, seed)


def studies(data: Path) -> list[Study]:
    without = {
        "smoothing by AITV": ("NOISY", float("inf")),
        "the background": ("BACKGROUND_REACH", 200),
        "the edge by the nearest peak": ("EDGE_SHARE", 0),
        "filling holes": ("LARGEST_HOLE", 0),
        "brightness in the watershed": ("BRIGHTNESS_WEIGHT", 0),
        "merging shallow basins": ("LEAST_DEPTH", 0),
        "dropping small objects": ("LEAST_AREA", 0),
        "dropping faint objects": ("LEAST_SIGNIFICANCE", 0),
    }
    study = Study(
        title="`instances`, nuclei, F1",
        scenes=instances.nuclei(data)[1::2],
        degrade=_degraded,
        run=lambda scene: instances.ours(scene[0]),
        score=lambda labels, scene: object_f1(labels, scene[1]),
        stages={
            name: partial(mock.patch.object, defaults, *pair) for name, pair in without.items()
        },
    )
    return [study]
