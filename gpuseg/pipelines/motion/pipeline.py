"""`motion_segmentation`: what does not follow a moving camera (section 4.4)."""

from dataclasses import dataclass, replace
from typing import get_args

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.results import Result
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import alongside, as_batch, as_scaled, valid_alongside, valid_of
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.motion import camera
from gpuseg.methods.motion.step import Problem, State, step, subsampled
from gpuseg.methods.segsalsa.hidden_field import edge_weights
from gpuseg.ops import joint_bilateral, nodata, resize
from gpuseg.ops.color import perceptual
from gpuseg.ops.grid import Grid
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.priors import color
from gpuseg.runtime.deterministic import median
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision

_WORKING_PIXELS = 30_000
# A pixel moves only if it is this many pixels from the camera's flow, and this many times further
# than most are.
_LEAST_SHIFT, _OVER_USUAL = 0.3, 2.0
# With a picture: the threshold over Otsu's, and the say of a pixel's colour beside its motion's.
_STRICT, _BY_COLOR, _COLOR_ROUNDS = 1.2, 2.0, 2
# While colours are learned: the further cost of the mask everywhere, and at the very rim; and how
# much of that last cost makes a pixel an example of the background.
_CORE, _RIM, _EDGE = 0.3, 10.0, 0.1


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
) -> MotionResult:
    """Find the camera's motion in optical flow, and a mask of what does not follow it.

    The method is from section 4.4 of Minaee's thesis. `gpuseg.video.optical_flow` gives a flow.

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
    batch, layout = as_batch("flow", flow)
    raw, valid = batch.values, valid_of(batch)
    picture = None if image is None else as_scaled("image", image, within=valid)
    if picture and picture.valid is not None:
        batch = as_batch("flow", flow, within=valid_alongside("image", picture.batch, raw))[0]
        raw, valid = batch.values, valid_of(batch)
    if raw.shape[1] != 2:
        raise InputError(f"flow must have two channels, x then y; got {raw.shape[1]}")
    shape, frames = tuple(raw.shape[2:]), max(len(raw), 1) if temporal else 1
    size, unit = resize.working_shape(shape, _WORKING_PIXELS), max(shape) / 2

    def clips(batch: Tensor) -> Tensor:
        return batch.unflatten(0, (-1, frames) if len(batch) else (0, 1)).transpose(1, 2)

    small = resize.area_mean(as_float(raw), size) / unit
    points = _places(size, shape, small)
    known = None if valid is None else resize.area_mean(valid.to(small), size) > 0.5
    # Where flow is missing, other points take its place.
    pairs = nodata.only_valid(
        torch.cat([points.expand(len(small), -1, -1), small.flatten(2)], 1), known
    )
    homography = camera.robust_fit(subsampled(pairs[:, :2]), subsampled(pairs[:, 2:]), model)
    if threshold is None:
        errors = camera.residual(homography, pairs[:, :2], pairs[:, 2:]).detach()
        level = _threshold(errors, unit, strict=image is not None)
    else:
        level = small.new_full((len(small),), checks.number("threshold", threshold) / unit)

    # So that a small picture keeps objects of the same share of its side.
    smoothness *= (size[0] * size[1] / _WORKING_PIXELS) ** 0.5
    guide, look, weight = raw.to(small), small * unit, torch.full_like(small[:, :1], smoothness)
    if picture:
        guide = alongside("image", picture.bounded, raw).to(small).detach()
        look = perceptual(resize.area_mean(guide, size))
        weight = weight * edge_weights(look, Grid.of(look), 1.0)
    problem = Problem(
        clips(small),
        points,
        clips(level.view(-1, 1, 1, 1)),
        clips(weight),
        model,
        valid=known if known is None else clips(known),
    )
    homography = homography.unflatten(0, (len(problem.flow), frames))
    mask = (problem.gain(homography) > 0).to(small)
    state = State(mask, 0 * problem.grid.gradient(mask), homography, mask.new_ones(len(mask)))

    if image is not None:
        state, problem = _with_colors(state, problem, clips(color.few_channels(look)), seed)
    state, converged, iterations = iterate(
        freezing(lambda state: step(state, problem)), state, tol=tol, max_iter=max_iter,
        name="motion_segmentation",
    )  # fmt: skip
    soft = joint_bilateral.upsample(
        state.mask.transpose(1, 2).flatten(0, 1), resize.area_mean(guide, size), guide
    )
    return MotionResult(
        mask=layout.samples(nodata.zeroed(soft > 0.5, valid)[:, 0]),
        homography=layout.samples(camera.in_pixels(state.homography.flatten(0, 1), shape)),
        converged=layout.samples(converged.repeat_interleave(frames)),
        iterations=layout.samples(iterations.repeat_interleave(frames)),
    )


def _places(size: tuple[int, int], shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The middles of the cells of a reduced picture, as `camera`'s points."""
    y, x = (
        ((torch.arange(few, dtype=like.dtype, device=like.device) + 0.5) * 2 / few - 1)
        * (many / max(shape))
        for few, many in zip(size, shape, strict=True)
    )
    return torch.stack(torch.meshgrid(x, y, indexing="xy")).view(1, 2, -1)


def _threshold(errors: Tensor, unit: float, *, strict: bool) -> Tensor:
    """From Otsu's level for each frame. A `strict` one leaves an object's slow parts to its colour."""
    power, share = (1.0, _STRICT) if strict else (0.5, 1.5)
    # The largest hundredth is clipped, since flow has wild vectors.
    peak = errors.topk(errors.shape[1] // 100 + 1).values[:, -1]
    level = share * peak * otsu((errors / peak[:, None]).clamp(max=1) ** power) ** (1 / power)
    return level.maximum(_OVER_USUAL * median(errors, 1)).clamp(min=_LEAST_SHIFT / unit)


def _with_colors(
    state: State, problem: Problem, colors: Tensor, seed: int
) -> tuple[State, Problem]:
    """Let each pixel lean to the side whose colours it has.

    A camera follows its subject. So the object's colours are learned from strong motion away from
    the rim, and the rim counts as background, which takes in parallax and rippling water.
    """
    reach = problem.points.amax(2, keepdim=True).clamp(min=1e-6)
    rim = (problem.points / reach).abs().amax(1).view(colors.shape[-2:]) ** 6
    for _ in range(_COLOR_ROUNDS):
        state = step(state, replace(problem, lean=problem.lean - _CORE - _RIM * rim))
        inside = state.mask > 0.5
        outside = ~inside & ((problem.gain(state.homography) < 0) | (rim > _EDGE))
        both = (inside.flatten(1).any(1) & outside.flatten(1).any(1)).view(-1, 1, 1, 1, 1)
        lean = color.by_mixtures(colors, inside, outside, seed)
        problem = replace(problem, lean=_BY_COLOR * both * lean.detach())
    return state, problem
