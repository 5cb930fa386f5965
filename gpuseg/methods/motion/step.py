"""The definition of motion segmentation: a camera and a mask, fitted to the flow by turns."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.motion import camera
from gpuseg.ops import nodata, partition
from gpuseg.ops.grid import Grid

_FITTED_POINTS = 2000
_MASK_STEPS = 15
# A step in time costs this share of a step in space.
_IN_TIME = 0.3


class State(NamedTuple):
    """w with the dual of its border, and the camera's motion in each frame."""

    mask: Tensor
    flux: Tensor
    homography: Tensor
    error: Tensor


@dataclass(frozen=True)
class Problem:
    """Flow `(B, 2, T, H, W)`, where T is 1 unless frames are solved together, in `camera`'s units."""

    flow: Tensor
    points: Tensor
    threshold: Tensor
    weight: Tensor
    model: camera.Model
    lean: Tensor | float = 0.0
    valid: Tensor | None = None

    @property
    def grid(self) -> Grid:
        return Grid(tuple(self.flow.shape[2:]), False, (_IN_TIME, 1.0, 1.0))

    def gain(self, homography: Tensor) -> Tensor:
        errors = camera.residual(homography.flatten(0, 1), self.points, _frames(self.flow))
        gain = (errors.view(self.flow[:, :1].shape) / self.threshold - 1).clamp(max=1) + self.lean
        return nodata.zeroed(gain, self.valid)


def step(state: State, problem: Problem) -> State:
    """Equation 4.40 by turns: the mask for this camera, then the camera outside that mask."""
    with torch.no_grad():
        mask, flux = partition.descend(
            state.mask, state.flux, problem.gain(state.homography), problem.weight, problem.grid,
            _MASK_STEPS,
        )  # fmt: skip
    points, flow, moving = map(subsampled, (problem.points, _frames(problem.flow), _frames(mask)))
    errors = camera.residual(state.homography.flatten(0, 1), points, flow)
    scale = problem.threshold.expand(-1, -1, mask.shape[2], -1, -1).reshape(-1, 1)
    weights = (1.001 - moving[:, 0]) / (1 + (2 * errors / scale).square()).square()
    if problem.valid is not None:
        weights = weights * subsampled(_frames(problem.valid))[:, 0]
    homography = camera.fit(points, flow, weights, problem.model).view(state.homography.shape)
    change = (mask - state.mask).abs().flatten(1).mean(1) / (mask.flatten(1).mean(1) + 0.01)
    return State(mask, flux, homography, change)


def _frames(clips: Tensor) -> Tensor:
    """`(B, C, T, H, W)` as `(B·T, C, H·W)`."""
    return clips.transpose(1, 2).flatten(0, 1).flatten(2)


def subsampled(points: Tensor) -> Tensor:
    """Enough of the points to fit a camera to. A prime step does not fall into columns."""
    return points[..., :: 13 if points.shape[-1] > 6 * _FITTED_POINTS else 1]
