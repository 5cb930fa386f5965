"""From a fixed camera's frames to the size and scale at which they are solved, and back."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import as_float
from gpuseg.image import scale
from gpuseg.image.inputs import between, valid_of
from gpuseg.image.pixel_sample import extremes
from gpuseg.ops import nodata, resize
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import light, start
from gpuseg.pipelines.background.pipeline import RpcaResult
from gpuseg.pipelines.background.tracking import Found, Ground
from gpuseg.video.frames import Frame

WORKING_PIXELS = 130_000


class Working:
    """White is the top of the key frames' range, and black is 0 unless that lies far below it."""

    def __init__(self, keys: Sequence[Frame]) -> None:
        batch, self._layout = keys[0]
        self._size = resize.working_shape(batch.values.shape[2:], WORKING_PIXELS)
        self.is_reduced = self._size != batch.values.shape[2:]
        step = 1 + 2 * self.is_reduced
        low, high = extremes(torch.cat([key.pixels[..., ::step, ::step] for key in keys]))
        low, high = (x.view(1, 1, 1, 1) for x in (low.amin(), high.amax()))
        if batch.value_range is not None:
            low, high, _ = scale.joint(*scale.stated(batch, low)[:2])
        span = (high - low).where(high > low, high.abs().clamp(min=1e-6))
        black = low.where(low < 0, (low - span / 2).clamp(min=0))
        self._scale = between(batch, self._layout, scale.Scale(black, low + span), high)
        # The share of the working range that the frames span, to which a given threshold refers.
        self.span = float(span / self._scale.width)

    def whole(self, frame: Frame) -> Tensor:
        return self._scaled(frame.pixels)

    def data(self, frames: Sequence[Frame]) -> Tensor:
        return self._scaled(torch.cat([self._shrunk(frame.pixels) for frame in frames]))

    def valid(self, frames: Sequence[Frame]) -> Tensor | None:
        masks = [valid_of(frame.batch) for frame in frames]
        if (known := next((x for x in masks if x is not None), None)) is None:
            return None
        filled = (torch.ones_like(known) if x is None else x for x in masks)
        return torch.cat([self._shrunk(x.float()) > 0.5 for x in filled])

    def _scaled(self, pixels: Tensor) -> Tensor:
        values = as_float(pixels.contiguous())
        return (
            values - self._scale.low if values is pixels else values.sub_(self._scale.low)
        ).div_(self._scale.width)

    def _shrunk(self, pixels: Tensor) -> Tensor:
        return resize.downscale(pixels, self._size) if self.is_reduced else pixels.contiguous()

    def results(
        self, frames: Sequence[Frame], data: Tensor, found: Found, ground: Ground
    ) -> Iterator[RpcaResult]:
        for index, frame in enumerate(frames):
            at = slice(index, index + 1)
            mask, gain = found.masks[at], found.gain[at]
            if self.is_reduced:
                mask = self._enlarged(
                    mask, data[at] - light.lit(ground.scene, gain), frame, ground, gain
                )
            mask = nodata.zeroed(mask, valid_of(frame.batch))
            yield _Deferred.of(
                mask[0, 0],
                ground,
                functools.partial(
                    self._background, ground.picture, gain, nodata.part(found.change, at)
                ),
                functools.partial(self._foreground, frame, mask),
            )

    def _enlarged(
        self, mask: Tensor, difference: Tensor, frame: Frame, ground: Ground, gain: Tensor
    ) -> Tensor:
        """Only near its border: a pixel is in if it differs half as much as the object beside it."""
        size, soft = frame.pixels.shape[2:], start.around(mask.to(difference), 1)
        rows, columns = (
            ((torch.arange(many, device=mask.device) + 0.5) * (few / many)).long()
            for many, few in zip(size, self._size, strict=True)
        )
        states = mask[0, 0].to(torch.uint8) + 2 * ((soft > 0.01) & (soft < 0.99))[0, 0].to(
            torch.uint8
        )
        states = states.index_select(1, columns).index_select(0, rows)
        y, x = (states > 1).nonzero().unbind(1)
        contrast = dilated(start.squares(difference) * mask, 1)[0, 0, rows[y], columns[x]]
        places = torch.stack([(2 * x + 1) / size[1] - 1, (2 * y + 1) / size[0] - 1], 1).to(soft)
        prior = functional.grid_sample(
            soft, places[None, None], padding_mode="border", align_corners=False
        )
        seen, behind = (
            self._scaled(frame.pixels[..., y, x][..., None]),
            ground.picture[..., y, x][..., None],
        )
        share = (start.squares(seen - light.lit(behind, gain)).flatten() / (contrast + 1e-6)).sqrt()
        return (states == 1).index_put_((y, x), 2 * prior.flatten() + share.clamp(max=1) > 1.5)[
            None, None
        ]

    def _background(self, picture: Tensor, gain: Tensor, change: Tensor | None) -> Tensor:
        shown = light.lit(picture, gain)
        if change is not None:
            shown = shown + functional.interpolate(change, shown.shape[2:], mode="bilinear")
        return self._layout.picture(self._scale.in_units(shown))

    def _foreground(self, frame: Frame, mask: Tensor) -> Tensor:
        return self._layout.picture(self._scale.in_units(self.whole(frame)) * mask)


class _Deferred(RpcaResult):
    """Its two pictures are made when they are first read. For large frames they cost more than the mask."""

    _makers: tuple[Callable[[], Tensor], ...]

    @classmethod
    def of(cls, mask: Tensor, ground: Ground, *makers: Callable[[], Tensor]) -> RpcaResult:
        result = object.__new__(cls)
        vars(result).update(
            mask=mask, converged=ground.converged, iterations=ground.iterations, _makers=makers
        )
        return result

    @lazy
    def background(self) -> Tensor:
        return self._makers[0]()

    @lazy
    def foreground(self) -> Tensor:
        return self._makers[1]()

    def __reduce__(self) -> tuple[Callable[[], RpcaResult], tuple[()]]:
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return functools.partial(RpcaResult, **own), ()


_Deferred.__name__ = RpcaResult.__name__
