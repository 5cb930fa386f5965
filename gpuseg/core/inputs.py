"""Turn what users pass into one form: a float batch `(B, C, *space)`."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError, warn
from gpuseg.core.lazy import lazy
from gpuseg.core.pillow import visible_pixels

ImageLike: TypeAlias = Tensor | np.ndarray[Any, Any] | Image.Image

_BIT_DEPTHS = (8, 10, 12, 14, 16)
_SLAB = 1 << 23


@dataclass(frozen=True)
class Layout:
    """Which axes the user's input had, so that results get the same."""

    batched: bool
    has_channels: bool = True

    def samples(self, tensor: Tensor) -> Tensor:
        """Drop the batch axis if the input had none."""
        return tensor if self.batched else tensor[0]

    def picture(self, tensor: Tensor) -> Tensor:
        """Drop the batch and channel axes that the input did not have."""
        return self.samples(tensor if self.has_channels else tensor[:, 0])


@dataclass(frozen=True)
class Picture:
    """A batch as it came, how to scale each sample to 0–1, and the way back to the user's units."""

    raw: Tensor
    layout: Layout
    low: Tensor
    width: Tensor
    black: Tensor
    span: Tensor

    @lazy
    def data(self) -> Tensor:
        """The batch in 0–1."""
        return self.part(...)

    def part(self, index: Any) -> Tensor:
        """`data[index]`, without making the rest."""
        return (as_float(self.raw[index]).contiguous() - self.low) / self.width

    def in_units(self, tensor: Tensor) -> Tensor:
        """A batch like `data` in the input's own units if that was float, else in 0–1."""
        return torch.addcmul(self.black, tensor, self.span)


def per_sample_view(values: Tensor, like: Tensor) -> Tensor:
    """View `(B,)` values so that they broadcast over the batch `like`."""
    return values.reshape(*values.shape[:1], *[1] * (like.ndim - 1))


def as_tensor(name: str, value: object) -> Tensor:
    """A real, dense tensor with the axes that `value` has. It may share memory with `value`."""
    if isinstance(value, Image.Image):
        value = visible_pixels(value)
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers; got an array of {value.dtype}")
        native = value.dtype.newbyteorder("=") if value.itemsize <= 8 else np.dtype(np.float64)
        array = np.require(value, native, ["C", "W", "E"])
        # NumPy calls an axis of length 1 contiguous whatever its stride; torch refuses it.
        return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    if not isinstance(value, Tensor):
        hint = "; read files with gpuseg.io" if isinstance(value, str) else ""
        raise InputError(
            f"{name} must be a tensor, a NumPy array or a PIL image; "
            f"got {type(value).__name__}{hint}"
        )
    if value.is_complex() or value.layout != torch.strided:
        raise InputError(f"{name} must be dense and real; got {value.layout}, {value.dtype}")
    return value


def as_float(tensor: Tensor) -> Tensor:
    """In the working type: float32, unless it is float64 already."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def as_batch(name: str, value: object, *, volumes: bool = False) -> tuple[Tensor, Layout]:
    """Checked values as `(B, C, *space)`, in the type they came in."""
    tensor = as_tensor(name, value)
    shape = tuple(tensor.shape)
    is_array = not isinstance(value, Tensor)
    if not 2 <= len(shape) <= (3 if is_array else 5 if volumes else 4):
        forms = "(H,W), (C,H,W), (B,C,H,W)" + (" or (B,C,D,H,W)" if volumes else "")
        raise InputError(
            f"{name} must be a tensor {forms}, or an array (H,W) or (H,W,C); "
            f"got {'an array' if is_array else 'a tensor'} of shape {shape}"
        )
    layout = Layout(batched=len(shape) > 3, has_channels=len(shape) > 2)
    if 0 in shape[layout.batched :]:
        raise InputError(f"{name} is empty, with shape {shape}; only a batch axis may be 0")
    _warn_of_axis_order(name, shape, is_array)
    checks.finite(name, tensor)
    if is_array and len(shape) == 3:
        tensor = tensor.permute(2, 0, 1)
    return tensor.reshape(*[1] * (4 - len(shape)), *tensor.shape), layout


def as_picture(
    name: str,
    value: object,
    *,
    volumes: bool = False,
    keep_zero: bool = False,
    black_and_white: bool = False,
) -> Picture:
    """Scale each sample so that its least value is 0 and its greatest 1.

    Only the values decide, never the type, so every encoding of a picture gives the same `data`.
    With `keep_zero`, 0 stays 0 unless the sample has negative values. With `black_and_white`,
    so does white, as `nominal_white` guesses it: a blank page is then not stretched.
    """
    raw, layout = as_batch(name, value, volumes=volumes)
    low, high = extremes(raw)
    if keep_zero or black_and_white:
        low = low.clamp(max=0)
    checks.refuse(
        name, (high - low).isinf().flatten(), "a sample too wide in range", "scale it down"
    )
    return between(raw, layout, low, high, black_and_white=black_and_white)


def extremes(raw: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's least and greatest value, as floats shaped to broadcast."""
    axes = tuple(range(1, raw.ndim))
    # In slabs, so that a huge picture of integers is never copied whole.
    slabs = map(as_float, raw.split(max(1, _SLAB * raw.shape[2] // raw.shape[1:].numel()), 2))
    ends = torch.cat([end(axes, keepdim=True) for x in slabs for end in (x.amin, x.amax)], 1)
    return ends.amin(1, keepdim=True), ends.amax(1, keepdim=True)


def between(
    raw: Tensor, layout: Layout, low: Tensor, high: Tensor, *, black_and_white: bool = False
) -> Picture:
    """The batch `raw`, to be scaled so that `low` is 0 and `high` is 1."""
    span = high - low
    span = nominal_white(span) if black_and_white else torch.where(span > 0, span, 1)
    if raw.is_floating_point() or raw.dtype == torch.bool:
        return Picture(raw, layout, low, span, low, span)
    white, negative = white_level(high), low < 0
    black, unit = torch.where(negative, 0, low / white), torch.where(negative, 1, span / white)
    return Picture(raw, layout, low, span, black, unit)


def alongside(name: str, batch: Tensor, like: Tensor) -> Tensor:
    """A further input `(B or 1, C, *space)` on the device of `like`, once its size is checked."""
    if batch.shape[2:] != like.shape[2:] or len(batch) not in (1, len(like)):
        raise InputError(
            f"{name} has size {tuple(batch.shape[2:])} in a batch of {len(batch)}, but must have "
            f"the picture's size {tuple(like.shape[2:])} in a batch of 1 or {len(like)}"
        )
    return batch.to(like.device).expand(len(like), *batch.shape[1:])


def white_level(high: Tensor) -> Tensor:
    """The top of the least usual bit depth that holds `high`: cameras put 12 bits in uint16."""
    white = high
    for bits in reversed(_BIT_DEPTHS):
        white = torch.where(high < 2**bits, 2**bits - 1, white)
    return white


def nominal_white(high: Tensor) -> Tensor:
    """As `white_level`, for values of any type: up to 2 they are taken to be meant as 0–1."""
    return torch.where(high <= 2, 1, white_level(high))


def _warn_of_axis_order(name: str, shape: tuple[int, ...], is_array: bool) -> None:
    if len(shape) < 3:
        return
    first, last = shape[1 if len(shape) > 3 else 0], shape[-1]
    if is_array and first <= 4 < last:
        warn(
            f"{name} is an array of shape {shape}, read in the axis order (H,W,C); "
            "if it is (C,H,W), with channels first, pass torch.from_numpy(array)"
        )
    elif not is_array and last <= 4 < first:
        warn(
            f"{name} is a tensor of shape {shape}, read in the axis order (C,H,W); "
            f"if it is (H,W,C), with channels last, pass tensor.movedim(-1, {int(len(shape) > 3)})"
        )
