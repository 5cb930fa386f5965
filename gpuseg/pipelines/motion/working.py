"""The flow and the picture, checked and reduced to the size at which they are solved."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import (
    Layout,
    Scaled,
    alongside,
    as_batch,
    as_scaled,
    valid_alongside,
    valid_of,
)
from gpuseg.image.raster import ImageLike
from gpuseg.methods.segsalsa.guide import edge_weights
from gpuseg.ops import joint_bilateral, nodata, resize
from gpuseg.ops.color import perceptual
from gpuseg.ops.grid import Grid
from gpuseg.pipelines.motion import defaults


class Inputs(NamedTuple):
    """The flow `(B, 2, H, W)` in pixels, where both it and the picture have data, and the picture."""

    flow: Tensor
    valid: Tensor | None
    picture: Scaled | None
    layout: Layout


class WorkingFlow(NamedTuple):
    """The flow at the working size, in `camera`'s units.

    Attributes:
        points: The centres of its cells, `(1, 2, N)`.
        unit: That unit in the caller's pixels.
        clip_length: How many successive frames are solved together.
    """

    flow: Tensor
    points: Tensor
    valid: Tensor | None
    unit: float
    clip_length: int

    def as_clips(self, batch: Tensor) -> Tensor:
        """`(B·T, C, H, W)` as `(B, C, T, H, W)`."""
        clips = len(batch) // self.clip_length
        return batch.unflatten(0, (clips, self.clip_length)).transpose(1, 2)


class Guide(NamedTuple):
    """What the mask's border follows.

    Attributes:
        image: The picture at full size, or the flow if there is none.
        colors: The picture's perceptual colours at the working size.
        border_cost: At the working size.
    """

    image: Tensor
    colors: Tensor | None
    border_cost: Tensor


def checked_inputs(flow: ImageLike, image: ImageLike | None) -> Inputs:
    """Missing data in either input counts as missing in both."""
    batch, layout = as_batch("flow", flow)
    picture = None
    if image is not None:
        picture = as_scaled("image", image, within=valid_of(batch))
        if picture.valid is not None:
            in_picture = valid_alongside("image", picture.batch, batch.values)
            batch, _ = as_batch("flow", flow, within=in_picture)
    channels = batch.values.shape[1]
    if channels != 2:
        raise InputError(f"flow must have two channels, x then y; got {channels}")
    return Inputs(batch.values, valid_of(batch), picture, layout)


def reduce_flow(inputs: Inputs, *, temporal: bool) -> WorkingFlow:
    """With `temporal`, the whole batch is one clip."""
    shape = tuple(inputs.flow.shape[2:])
    size = resize.working_shape(shape, defaults.WORKING_PIXELS)
    unit = max(shape) / 2
    flow = resize.area_mean(as_float(inputs.flow), size) / unit
    valid = None
    if inputs.valid is not None:
        valid = resize.area_mean(inputs.valid.to(flow), size) > 0.5
    clip_length = max(len(flow), 1) if temporal else 1
    return WorkingFlow(flow, _cell_centers(size, shape, flow), valid, unit, clip_length)


def border_guide(inputs: Inputs, working: WorkingFlow, smoothness: float) -> Guide:
    """A border costs less along the picture's edges."""
    height, width = working.flow.shape[2:]
    # So that a small picture keeps objects of the same share of its side.
    smoothness *= (height * width / defaults.WORKING_PIXELS) ** 0.5
    border_cost = torch.full_like(working.flow[:, :1], smoothness)
    if inputs.picture is None:
        return Guide(inputs.flow.to(working.flow), None, border_cost)
    image = alongside("image", inputs.picture.bounded, inputs.flow).to(working.flow).detach()
    colors = perceptual(resize.area_mean(image, (height, width)))
    weights = edge_weights(colors, Grid.of(colors), defaults.EDGE_SENSITIVITY)
    return Guide(image, colors, border_cost * weights)


def full_size_mask(clips: Tensor, guide: Guide, valid: Tensor | None) -> Tensor:
    """Bool `(B·T, H, W)` from the soft masks `(B, 1, T, h, w)`."""
    masks = clips.transpose(1, 2).flatten(0, 1)
    small_guide = resize.area_mean(guide.image, masks.shape[2:])
    soft = joint_bilateral.upsample(masks, small_guide, guide.image)
    return nodata.zeroed(soft > 0.5, valid)[:, 0]


def _cell_centers(size: tuple[int, int], shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The centres of the cells of a reduced picture, as `camera`'s points."""

    def along(cells: int, pixels: int) -> Tensor:
        centers = torch.arange(cells, dtype=like.dtype, device=like.device) + 0.5
        return (centers * 2 / cells - 1) * (pixels / max(shape))

    y, x = map(along, size, shape)
    return torch.stack(torch.meshgrid(x, y, indexing="xy")).view(1, 2, -1)
