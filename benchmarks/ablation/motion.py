"""`motion_segmentation`, as the stream for a moving camera calls it."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image

import gpuseg
from benchmarks import damage
from benchmarks.ablation.study import Study
from gpuseg.methods.motion import camera, defaults, step
from gpuseg.metrics import iou
from gpuseg.ops import joint_bilateral, resize
from gpuseg.pipelines.motion import pipeline, working

_FRAMES = 8


class Scene(NamedTuple):
    """One more picture `(H,W,3)` than there are flows and true masks."""

    pictures: list[np.ndarray]
    flow: torch.Tensor
    ground_truth: list[np.ndarray]


def _with_flow(pictures: list[np.ndarray], ground_truth: list[np.ndarray]) -> Scene:
    flows = [gpuseg.video.optical_flow(*pair) for pair in itertools.pairwise(pictures)]
    return Scene(pictures, torch.stack(flows), ground_truth)


def _load(folder: Path) -> Scene:
    def read(folder: Path, mode: str, count: int) -> list[np.ndarray]:
        paths = sorted(folder.iterdir())[:count]
        return [np.array(Image.open(path).convert(mode).reduce(2)) for path in paths]

    masks = read(folder.parents[1] / "truth" / folder.name, "L", _FRAMES)
    return _with_flow(read(folder, "RGB", _FRAMES + 1), [mask > 127 for mask in masks])


def _degraded(scene: Scene, seed: int) -> Scene:
    pictures = [damage.degraded(x, 100 * seed + t) for t, x in enumerate(scene.pictures)]
    return _with_flow(pictures, scene.ground_truth)


def _run(scene: Scene) -> torch.Tensor:
    image = gpuseg.Raster(np.stack(scene.pictures[:-1]), "BYXC")
    return gpuseg.motion_segmentation(scene.flow, image=image, temporal=True).mask


def _least_squares(vectors: tuple[torch.Tensor, torch.Tensor], model: camera.Model) -> torch.Tensor:
    points, flow = map(camera.subsampled, vectors)
    return camera.fit(points, flow, torch.ones_like(flow[:, 0]), model)


def _unsolved(problem: step.Problem, state: step.State, **_: object) -> tuple:
    """The pixels that would save, with the camera as it is."""
    return step.initial_state(problem, state.homography), state.error > 0, state.error.long()


def studies(data: Path) -> Iterator[Study]:
    stages = {
        "the robust first camera": (pipeline, "robust_camera", _least_squares),
        "colour models": (pipeline, "learn_colors", lambda problem, state, *_: (problem, state)),
        "borders along edges": (working, "edge_weights", lambda *_: 1.0),
        "smoothing across time": (defaults, "TEMPORAL_WEIGHT", 1e-6),
        "the solver of equation 4.40": (step, "solve", _unsolved),
        "enlarging along edges": (
            joint_bilateral,
            "upsample",
            lambda masks, _, image: resize.linear(masks, image.shape[2:]),
        ),
    }
    yield Study(
        "`motion_segmentation`, the start of five other DAVIS clips at half size, IoU",
        [_load(folder) for folder in sorted((data / "davis2016_more/frames").iterdir())],
        _degraded,
        _run,
        lambda masks, scene: fmean(map(iou, masks, scene.ground_truth)),
        {name: functools.partial(patch.object, *change) for name, change in stages.items()},
    )
