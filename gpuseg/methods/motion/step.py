"""Motion segmentation (equation 4.40): a camera and a mask, fitted to the flow by turns."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.methods.motion import camera, defaults
from gpuseg.ops import nodata, partition
from gpuseg.ops.grid import Grid


class State(NamedTuple):
    """w with the dual of its border, and the camera's motion in each frame."""

    mask: Tensor
    flux: Tensor
    homography: Tensor
    error: Tensor


@dataclass(frozen=True)
class Problem:
    """Clips `(B, C, T, H, W)`, where T is 1 unless frames are solved together, in `camera`'s units.

    Attributes:
        threshold: The distance from the camera's flow at which a pixel joins the mask.
        border_cost: The cost of the mask's border at each pixel.
        unary: What a pixel saves by joining the mask, apart from its motion.
    """

    flow: Tensor
    points: Tensor
    threshold: Tensor
    border_cost: Tensor
    model: camera.Model
    unary: Tensor | float = 0.0
    valid: Tensor | None = None

    @property
    def grid(self) -> Grid:
        return Grid(tuple(self.flow.shape[2:]), False, (defaults.TEMPORAL_WEIGHT, 1.0, 1.0))

    def saving(self, homography: Tensor) -> Tensor:
        """What each pixel saves by joining the mask."""
        errors = camera.residual(homography.flatten(0, 1), self.points, _frames(self.flow))
        by_motion = errors.view(self.flow[:, :1].shape) / self.threshold - 1
        saving = by_motion.clamp(max=defaults.LARGEST_SAVING) + self.unary
        return nodata.zeroed(saving, self.valid)


def initial_state(problem: Problem, homography: Tensor) -> State:
    """The pixels that do not follow an initial camera `(B, T, 3, 3)`."""
    mask = (problem.saving(homography) > 0).to(problem.flow)
    flux = 0 * problem.grid.gradient(mask)
    return State(mask, flux, homography, mask.new_ones(len(mask)))


def solve(problem: Problem, state: State, *, tol: float, max_iter: int) -> Outcome[State]:
    """Take rounds until each clip's mask has settled."""
    advance = freezing(functools.partial(step, problem=problem))
    return iterate(advance, state, tol=tol, max_iter=max_iter, name="motion_segmentation")


def step(state: State, problem: Problem) -> State:
    """One round: the mask for this camera, and then the camera outside that mask."""
    with torch.no_grad():
        saving = problem.saving(state.homography)
        mask, flux = partition.descend(
            state.mask, state.flux, saving, problem.border_cost, problem.grid, defaults.MASK_STEPS
        )
    homography = _refit_camera(problem, state.homography, mask)
    area = mask.flatten(1).mean(1) + defaults.LEAST_MASK_SHARE
    error = (mask - state.mask).abs().flatten(1).mean(1) / area
    return State(mask, flux, homography, error)


def _refit_camera(problem: Problem, homography: Tensor, mask: Tensor) -> Tensor:
    """One reweighted fit, with Geman-McClure weights, to the flow outside the mask."""
    points = camera.subsampled(problem.points)
    flow = camera.subsampled(_frames(problem.flow))
    moving = camera.subsampled(_frames(mask))[:, 0]

    errors = camera.residual(homography.flatten(0, 1), points, flow)
    threshold = problem.threshold.expand(-1, -1, mask.shape[2], -1, -1).reshape(-1, 1)
    relative = defaults.OUTLIER_STRICTNESS * errors / threshold
    weights = (defaults.UNMASKED_WEIGHT - moving) / (1 + relative.square()).square()
    if problem.valid is not None:
        weights = weights * camera.subsampled(_frames(problem.valid))[:, 0]
    return camera.fit(points, flow, weights, problem.model).view(homography.shape)


def _frames(clips: Tensor) -> Tensor:
    """`(B, C, T, H, W)` as `(B·T, C, H·W)`."""
    return clips.transpose(1, 2).flatten(0, 1).flatten(2)
