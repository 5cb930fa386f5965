"""What motion segmentation begins with: a robust camera, a threshold, and colour models."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.methods.motion import camera
from gpuseg.methods.motion.step import Problem, State, step
from gpuseg.ops import nodata
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.motion import defaults
from gpuseg.pipelines.motion.working import WorkingFlow
from gpuseg.pipelines.priors import color
from gpuseg.runtime.deterministic import median


class Vectors(NamedTuple):
    """Points `(B, 2, N)`, and the flow at each."""

    points: Tensor
    flow: Tensor


def valid_vectors(working: WorkingFlow) -> Vectors:
    """Where flow is missing, other vectors take its place."""
    points = working.points.expand(len(working.flow), -1, -1)
    both = nodata.only_valid(torch.cat([points, working.flow.flatten(2)], 1), working.valid)
    return Vectors(points=both[:, :2], flow=both[:, 2:])


def robust_camera(vectors: Vectors, model: camera.Model) -> Tensor:
    """Reweighted fits from several parts of the picture. The one with the least median error wins."""
    points = camera.subsampled(vectors.points)[:, None]
    flow = camera.subsampled(vectors.flow)[:, None]
    weights = _picture_parts(points[:, 0]).to(flow) + 1e-6
    for _ in range(defaults.REWEIGHTINGS):
        candidates = camera.fit(points, flow, weights, model)
        errors = camera.residual(candidates, points, flow)
        median_error = median(errors, -1, keepdim=True)
        scale = defaults.OUTLIER_SCALE * median_error + 1e-6
        weights = (1 + (errors / scale).square()) ** -2
    best = median_error.argmin(1, keepdim=True)
    return candidates.take_along_dim(best[..., None], 1)[:, 0]


def _picture_parts(points: Tensor) -> Tensor:
    """Bool `(B, 6, N)`: the rim, the whole, and four sides. One of them should miss the object."""
    extent = points.abs().amax(-1, keepdim=True).clamp(min=1e-6)
    x, y = (points / extent).unbind(1)
    rim = x.abs().maximum(y.abs()) > defaults.RIM_PART
    whole = torch.ones_like(rim)
    side = defaults.SIDE_PART
    return torch.stack([rim, whole, x < -side, x > side, y < -side, y > side], 1)


def motion_threshold(
    vectors: Vectors, homography: Tensor, given: float | None, unit: float, *, has_image: bool
) -> Tensor:
    """For each frame, in `camera`'s units: the one `given` in pixels, or else from Otsu's level."""
    if given is not None:
        return vectors.flow.new_full((len(vectors.flow),), checks.number("threshold", given) / unit)
    errors = camera.residual(homography, vectors.points, vectors.flow).detach()
    if has_image:
        level = _otsu_level(errors, defaults.IMAGE_POWER, defaults.IMAGE_OVER_OTSU)
    else:
        level = _otsu_level(errors, defaults.FLOW_POWER, defaults.FLOW_OVER_OTSU)
    level = level.maximum(defaults.OVER_MEDIAN * median(errors, 1))
    return level.clamp(min=defaults.LEAST_SHIFT / unit)


def _otsu_level(errors: Tensor, power: float, factor: float) -> Tensor:
    peak = errors.topk(errors.shape[1] // defaults.WILD_ONE_IN + 1).values[:, -1]
    relative = (errors / peak[:, None]).clamp(max=1)
    return factor * peak * otsu(relative**power) ** (1 / power)


def learn_colors(
    problem: Problem, state: State, colors: Tensor, seed: int
) -> tuple[Problem, State]:
    """Add a unary term that favours the class whose colours a pixel has.

    A camera follows its subject. So the object's colours are learned from strong motion away from
    the rim, and the rim counts as background, which takes in parallax and rippling water.
    """
    extent = problem.points.amax(2, keepdim=True).clamp(min=1e-6)
    outwards = (problem.points / extent).abs().amax(1).view(colors.shape[-2:])
    rim = outwards**defaults.RIM_POWER
    for _ in range(defaults.COLOR_ROUNDS):
        cautious = problem.unary - defaults.LEARNING_COST - defaults.RIM_COST * rim
        state = step(state, replace(problem, unary=cautious))

        inside = state.mask > 0.5
        follows_camera = problem.saving(state.homography) < 0
        outside = ~inside & (follows_camera | (rim > defaults.RIM_BACKGROUND))
        has_both = inside.flatten(1).any(1) & outside.flatten(1).any(1)
        # A clip with no example of one class gets no colour term.
        weight = defaults.COLOR_WEIGHT * has_both.view(-1, 1, 1, 1, 1)
        preference = color.by_mixtures(colors, inside, outside, seed).detach()
        problem = replace(problem, unary=weight * preference)
    return problem, state
