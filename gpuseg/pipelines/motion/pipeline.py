"""`motion_segmentation`: what does not follow a moving camera (Minaee, 2018, section 4.4)."""

from dataclasses import dataclass
from typing import get_args

from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.motion import camera, step
from gpuseg.pipelines.min_size import without_small_objects
from gpuseg.pipelines.motion.initialization import (
    learn_colors,
    motion_threshold,
    robust_camera,
    valid_vectors,
)
from gpuseg.pipelines.motion.working import (
    Guide,
    WorkingFlow,
    border_guide,
    checked_inputs,
    full_size_mask,
    reduce_flow,
)
from gpuseg.pipelines.priors import color
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MotionResult(Result):
    """What `motion_segmentation` returns.

    Attributes:
        mask: True on what does not follow the camera.
        homography: `(3, 3)`, which takes a pixel (x, y, 1) of the scene to where the flow leads.
    """

    mask: Tensor
    homography: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.to_rgb(self._first(self.mask))]


@with_notes
@retry_on_oom(
    "make the picture smaller",
    PerSample(numbers=("smoothness",), pictures=("image",), coupling=("temporal",)),
)
@full_precision
def motion_segmentation(
    flow: ImageLike,
    *,
    image: ImageLike | None = None,
    model: camera.Model = "homography",
    temporal: bool = False,
    threshold: float | None = None,
    smoothness: float = 4.0,
    seed: int = 0,
    tol: float = 0.03,
    max_iter: int = 50,
    min_size: int | None = None,
) -> MotionResult:
    """Find the camera's motion in optical flow, and a mask of what does not follow it.

    The method is from section 4.4 of Minaee (2018). `gpuseg.video.optical_flow` gives a flow.

    Args:
        flow: In pixels, x then y: a tensor `(2,H,W)` or `(B,2,H,W)`, or an array `(H,W,2)`.
        image: The frame that each flow starts from. The mask then follows its edges and colours.
        model: `"homography"`, or `"affine"`, which is steadier where little background shows.
        temporal: Take the batch as successive frames of one clip, and solve them together.
        threshold: How many pixels a vector must be from the camera's to count as moving. None
            follows each frame's own motion.
        smoothness: The cost of the mask's border. Higher loses small objects.
        seed: Seeds the colour models.
        tol: Stop when a round changes less than this share of the mask.
        max_iter: The most rounds to take.
        min_size: Pieces of a mask with fewer pixels are dropped.

    Examples:
        >>> import gpuseg, torch
        >>> flow = torch.tensor([3.0, -1.0]).view(2, 1, 1).repeat(1, 40, 40)
        >>> flow[:, 10:24, 10:24] = 0
        >>> result = gpuseg.motion_segmentation(flow)
        >>> bool(result.mask[17, 17]), result.homography[:2, 2].round().tolist()
        (True, [3.0, -1.0])
    """
    checks.stopping(tol, max_iter)
    checks.choice("model", model, get_args(camera.Model))
    smoothness = checks.number("smoothness", smoothness, least=0) + 1e-6
    if min_size is not None:
        checks.integer("min_size", min_size)
    inputs = checked_inputs(flow, image)

    working = reduce_flow(inputs, temporal=temporal)
    vectors = valid_vectors(working)
    homography = robust_camera(vectors, model)
    thresholds = motion_threshold(
        vectors, homography, threshold, working.unit, has_image=image is not None
    )
    guide = border_guide(inputs, working, smoothness)
    problem = _problem(working, thresholds, guide, model)
    cameras = homography.unflatten(0, (len(problem.flow), working.clip_length))
    state = step.initial_state(problem, cameras)
    if guide.colors is not None:
        colors = working.as_clips(color.few_channels(guide.colors))
        problem, state = learn_colors(problem, state, colors, seed)
    state, converged, iterations = step.solve(problem, state, tol=tol, max_iter=max_iter)
    mask = without_small_objects(full_size_mask(state.mask, guide, inputs.valid), min_size)

    samples = inputs.layout.samples
    return MotionResult(
        mask=samples(mask),
        homography=samples(camera.in_pixels(state.homography.flatten(0, 1), mask.shape[1:])),
        converged=samples(converged.repeat_interleave(working.clip_length)),
        iterations=samples(iterations.repeat_interleave(working.clip_length)),
    )


def _problem(
    working: WorkingFlow, thresholds: Tensor, guide: Guide, model: camera.Model
) -> step.Problem:
    return step.Problem(
        flow=working.as_clips(working.flow),
        points=working.points,
        threshold=working.as_clips(thresholds.view(-1, 1, 1, 1)),
        border_cost=working.as_clips(guide.border_cost),
        model=model,
        valid=None if working.valid is None else working.as_clips(working.valid),
    )
