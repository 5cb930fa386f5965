"""From what was detected at the working size to a result for each of a fixed camera's frames."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops import nodata, resize
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import light
from gpuseg.pipelines.background.measures import box_mean, mean_square
from gpuseg.pipelines.background.model import BackgroundModel, Detection
from gpuseg.pipelines.background.pipeline import RpcaResult
from gpuseg.pipelines.background.shake import Offset, shifted
from gpuseg.video import defaults
from gpuseg.video.deferred import deferred
from gpuseg.video.frames import Frame
from gpuseg.video.working import Block, WorkingScale

# A pixel's state is 0 outside the mask and 1 inside, plus this near its border.
_NEAR_BORDER = 2


class Lighting(NamedTuple):
    """How one frame's background differs from the model's."""

    gain: Tensor
    variation: Tensor | None
    offset: Offset

    @classmethod
    def of(cls, detection: Detection, index: int, offset: Offset) -> "Lighting":
        one = slice(index, index + 1)
        return cls(detection.gain[one], nodata.part(detection.variation, one), offset)


def full_size_masks(
    block: Block, detection: Detection, model: BackgroundModel, scale: WorkingScale
) -> Iterator[Tensor]:
    """One mask `(1, 1, H, W)` for each frame of the block."""
    for index, frame in enumerate(block.frames):
        one = slice(index, index + 1)
        mask = detection.masks[one]
        if scale.is_reduced:
            mask = enlarge_mask(mask, block.data[one], frame, detection.gain[one], model, scale)
        yield mask


def frame_result(
    frame: Frame, mask: Tensor, lighting: Lighting, model: BackgroundModel, scale: WorkingScale
) -> RpcaResult:
    solution = model.solution
    return deferred(
        RpcaResult,
        {"mask": mask[0, 0], "converged": solution.converged, "iterations": solution.iterations},
        background=functools.partial(_background, scale, model.picture, model.white, lighting),
        foreground=functools.partial(_foreground, scale, frame, mask),
    )


def enlarge_mask(
    mask: Tensor,
    data: Tensor,
    frame: Frame,
    gain: Tensor,
    model: BackgroundModel,
    scale: WorkingScale,
) -> Tensor:
    """The `mask` of `data` at the size of `frame`.

    Only pixels near its border are judged again. One is inside if it differs from the background
    about half as much as the object beside it does.
    """
    height, width = frame.pixels.shape[2:]
    rows = _nearest_cells(height, mask.shape[2], mask.device)
    columns = _nearest_cells(width, mask.shape[3], mask.device)
    soft = box_mean(mask.to(data), 1)
    is_near_border = (soft > 0.01) & (soft < 0.99)
    # Both maps in one byte, so that they are enlarged at once.
    states = mask.to(torch.uint8) + _NEAR_BORDER * is_near_border.to(torch.uint8)
    states = states[0, 0].index_select(1, columns).index_select(0, rows)
    y, x = (states >= _NEAR_BORDER).nonzero().unbind(1)

    small_contrast = mean_square(data - light.lit(model.scene, gain)) * mask
    object_contrast = dilated(small_contrast, 1)[0, 0, rows[y], columns[x]]
    pixels = scale.scaled(frame.pixels[..., y, x][..., None])
    background = light.lit(model.picture[..., y, x][..., None], gain)
    own_contrast = mean_square(pixels - background).flatten()
    coverage = (own_contrast / (object_contrast + 1e-6)).sqrt().clamp(max=1)

    prior = _interpolated_at(soft, (2 * x + 1) / width - 1, (2 * y + 1) / height - 1)
    is_inside = defaults.BORDER_PRIOR_WEIGHT * prior + coverage > defaults.BORDER_THRESHOLD

    # Reducing dilutes a thin thing, so it is measured against its own strongest pixel nearby.
    cells = rows[y] * mask.shape[3] + columns[x]
    peaks = soft.new_zeros(soft.numel()).scatter_reduce_(0, cells, own_contrast, "amax")
    peaks = dilated(peaks.view_as(soft), 2).flatten()
    is_thin = dilated(box_mean(mask.to(data), 2), 2) < defaults.THIN_SHARE
    is_bright = (4 * own_contrast > peaks[cells]) & (own_contrast > object_contrast / 4)
    is_inside = is_bright.where(is_thin.flatten()[cells], is_inside)
    return (states == 1).index_put_((y, x), is_inside)[None, None]


def _nearest_cells(pixels: int, cells: int, device: torch.device) -> Tensor:
    return ((torch.arange(pixels, device=device) + 0.5) * (cells / pixels)).long()


def _interpolated_at(image: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """At points whose coordinates run from −1 to 1."""
    points = torch.stack([x, y], 1).to(image)[None, None]
    values = functional.grid_sample(image, points, padding_mode="border", align_corners=False)
    return values.flatten()


def _background(scale: WorkingScale, picture: Tensor, white: Tensor, lighting: Lighting) -> Tensor:
    background = light.lit(picture, lighting.gain)
    if lighting.variation is not None:
        background = background + resize.linear(lighting.variation, background.shape[2:])
    return scale.restored(shifted(background.minimum(white), -lighting.offset))


def _foreground(scale: WorkingScale, frame: Frame, mask: Tensor) -> Tensor:
    return scale.restored(scale.scaled(frame.pixels), mask)
