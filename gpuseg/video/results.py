"""From what was detected at the working size to a result for each of a fixed camera's frames."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.lazy import lazy
from gpuseg.image.inputs import valid_of
from gpuseg.ops import nodata, resize
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import light
from gpuseg.pipelines.background.estimate import Solution
from gpuseg.pipelines.background.measures import box_mean, mean_square
from gpuseg.pipelines.background.model import BackgroundModel, Detection
from gpuseg.pipelines.background.pipeline import RpcaResult
from gpuseg.video import defaults
from gpuseg.video.frames import Frame
from gpuseg.video.working import Block, WorkingScale

# A pixel's state is 0 outside the mask and 1 inside, plus this near its border.
_NEAR_BORDER = 2


def full_size_results(
    block: Block, detection: Detection, model: BackgroundModel, scale: WorkingScale
) -> Iterator[RpcaResult]:
    """One result for each frame of the block."""
    for index, frame in enumerate(block.frames):
        one = slice(index, index + 1)
        mask = detection.masks[one]
        gain = detection.gain[one]
        variation = nodata.part(detection.variation, one)
        if scale.is_reduced:
            mask = enlarge_mask(mask, block.data[one], frame, gain, model, scale)
        mask = nodata.zeroed(mask, valid_of(frame.batch))
        yield _Deferred.of(
            mask[0, 0],
            model.solution,
            background=functools.partial(_background, scale, model.picture, gain, variation),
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
    return (states == 1).index_put_((y, x), is_inside)[None, None]


def _nearest_cells(pixels: int, cells: int, device: torch.device) -> Tensor:
    return ((torch.arange(pixels, device=device) + 0.5) * (cells / pixels)).long()


def _interpolated_at(image: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """At points whose coordinates run from −1 to 1."""
    points = torch.stack([x, y], 1).to(image)[None, None]
    values = functional.grid_sample(image, points, padding_mode="border", align_corners=False)
    return values.flatten()


def _background(
    scale: WorkingScale, picture: Tensor, gain: Tensor, variation: Tensor | None
) -> Tensor:
    background = light.lit(picture, gain)
    if variation is not None:
        background = background + resize.linear(variation, background.shape[2:])
    return scale.restored(background)


def _foreground(scale: WorkingScale, frame: Frame, mask: Tensor) -> Tensor:
    return scale.restored(scale.scaled(frame.pixels), mask)


class _Deferred(RpcaResult):
    """Its two pictures are computed when first read. For large frames they cost more than the mask."""

    _compute_background: Callable[[], Tensor]
    _compute_foreground: Callable[[], Tensor]

    @classmethod
    def of(
        cls,
        mask: Tensor,
        solution: Solution,
        *,
        background: Callable[[], Tensor],
        foreground: Callable[[], Tensor],
    ) -> RpcaResult:
        result = object.__new__(cls)
        vars(result).update(
            mask=mask,
            converged=solution.converged,
            iterations=solution.iterations,
            _compute_background=background,
            _compute_foreground=foreground,
        )
        return result

    @lazy
    def background(self) -> Tensor:
        return self._compute_background()

    @lazy
    def foreground(self) -> Tensor:
        return self._compute_foreground()

    def __reduce__(self) -> tuple[Callable[[], RpcaResult], tuple[()]]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return functools.partial(RpcaResult, **values), ()


_Deferred.__name__ = RpcaResult.__name__
