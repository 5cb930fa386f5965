"""`Raster`: a picture's values, with all that is known of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.arrays import ArrayLike, tensor_and_mask
from gpuseg.image.axes import checked_axes, usual_axes
from gpuseg.ops import nodata

Values: TypeAlias = Tensor | ArrayLike | Image.Image
Range: TypeAlias = tuple[float, float]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Raster:
    """A picture, a volume or a batch, with its axes, its missing pixels and its voxel size.

    Whatever takes a picture takes one. Results have the batch axes first, then channels, and then
    the spatial axes in the order that they have here.

    Args:
        values: A tensor, a PIL image, or anything that `numpy.asarray` takes. The mask of a masked
            array becomes `valid`: a pixel is missing if any of its channels is masked.
        axes: One letter an axis, from B (batch), T (time), C (channels), Z, Y and X, such as
            `"ZYX"`. None is channels first for a tensor, and `"YX"` or `"YXC"` for an array.
        valid: False where there is no data, or outside the region of interest. It has the spatial
            axes, or all but the channels. The values stored there have no effect on any result;
            `labels` is −1 there, and `mask` is false.
        spacing: The size of a pixel along each spatial axis, in any one unit.
        value_range: The `(low, high)` that a method's parameters refer to, or one such pair for each
            channel. None estimates it. No value within it is taken for a flaw.
        geometry: Where the file lies in the world. `gpuseg.io.read_raster` sets it.
        notes: The conventions that `read_raster` applied in reading the file.

    Examples:
        >>> import gpuseg, numpy as np
        >>> volume = np.zeros((4, 6, 8))
        >>> volume[:, :, 4:], volume[:, :, 0] = 1, np.nan
        >>> raster = gpuseg.Raster(volume, "ZYX", valid=np.isfinite(volume), spacing=(3, 1, 1))
        >>> gpuseg.sat(raster, 2).labels[0, 0].tolist()
        [-1, 0, 0, 0, 1, 1, 1, 1]
    """

    values: Tensor
    axes: str
    valid: Tensor | None
    spacing: tuple[float, ...] | None
    value_range: Range | tuple[Range, ...] | None
    geometry: Any
    notes: tuple[str, ...]

    def __init__(
        self,
        values: Values,
        axes: str | None = None,
        *,
        valid: Values | None = None,
        spacing: Sequence[float] | None = None,
        value_range: Sequence[float] | Sequence[Sequence[float]] | None = None,
        geometry: Any = None,
        notes: Sequence[str] = (),
    ) -> None:
        tensor, masked = tensor_and_mask("values", values)
        if axes is None:
            axes = usual_axes("values", values, tensor.shape)
        own = vars(self)  # The class is frozen.
        own.update(values=tensor, geometry=geometry, notes=tuple(notes), valid=None)
        own["axes"] = checked_axes(axes, tensor.shape)
        if valid is not None:
            own["valid"] = self._narrowed("valid", valid)
        if masked is not None:
            own["valid"] = self._narrowed("valid", ~masked)
        own["spacing"] = None if spacing is None else checks.spacing(spacing, self.sizes("ZYX"))
        channels = self.sizes("C") or (1,)
        own["value_range"] = None if value_range is None else as_range(value_range, channels[0])

    def sizes(self, letters: str) -> tuple[int, ...]:
        """The lengths of those of its axes that are among `letters`, in its own order."""
        return tuple(n for n, x in zip(self.values.shape, self.axes, strict=True) if x in letters)

    def within(self, region: Values) -> Self:
        """The same, but valid only where `region` is true as well."""
        return replace(self, valid=self._narrowed("the region of interest", region))

    def to(self, device: torch.device | str | None) -> Self:
        """The same on another device."""
        return replace(self, values=self.values.to(device))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        facts = [f"{str(self.values.dtype).removeprefix('torch.')}{list(self.values.shape)}"]
        facts.append(repr(self.axes))
        if self.valid is not None:
            facts.append("valid=…")
        if self.spacing:
            facts.append(f"spacing={self.spacing}")
        if self.value_range:
            facts.append(f"value_range={self.value_range}")
        return f"Raster({', '.join(facts)})"

    def _narrowed(self, name: str, value: object) -> Tensor:
        """`valid` and `value` together, over the spatial axes or over all but the channels."""
        if isinstance(value, Image.Image):
            value = np.asarray(value)
        mask, masked = tensor_and_mask(name, value)
        if masked is not None:
            mask = mask.bool() & ~masked
        mask = mask.to(self.values.device).bool()
        given, space, pixels = tuple(mask.shape), self.sizes("ZYX"), self.sizes("BTZYX")
        if "C" in self.axes and mask.ndim == len(self.axes):
            axis = self.axes.index("C")
            mask = mask.all(axis) if mask.shape[axis] in (1, *self.sizes("C")) else mask
        if mask.shape not in (space, pixels):
            raise InputError(
                f"{name} has shape {given}, but needs one value a pixel: for the axes {self.axes} "
                f"of the shape {tuple(self.values.shape)}, that is the size {space}"
            )
        if self.valid is None:
            return mask
        if mask.ndim == self.valid.ndim:
            return mask & self.valid
        return self._full(mask) & self._full(self.valid)

    def _full(self, mask: Tensor) -> Tensor:
        """With every axis but the channels."""
        if mask.ndim < len(pixels := self.sizes("BTZYX")):
            letters = self.axes.replace("C", "")
            mask = mask[tuple(None if x in "BT" else slice(None) for x in letters)]
        return mask.expand(pixels)


ImageLike: TypeAlias = Values | Raster


def as_raster(name: str, value: object) -> Raster:
    """`Raster(value)`, with faults laid at the argument `name`."""
    if isinstance(value, Raster):
        return value
    tensor, masked = tensor_and_mask(name, value)
    axes = usual_axes(name, value, tensor.shape)
    return Raster(tensor, axes, valid=None if masked is None else ~masked)


def batch_of(raster: Raster) -> Raster:
    """As `(B, C, *space)`, with `valid` as `(B, *space)`. Time counts as a batch."""

    def arranged(tensor: Tensor, axes: str) -> Tensor:
        order = sorted(range(len(axes)), key=lambda i: (axes[i] not in "BT", axes[i] != "C"))
        lead = sum(letter in "BT" for letter in axes)
        return tensor.permute(order).flatten(0, lead - 1) if lead else tensor.permute(order)[None]

    values, valid = arranged(raster.values, raster.axes), raster.valid
    if valid is not None:
        valid = arranged(raster._full(valid), raster.axes.replace("C", ""))
    space = "".join(letter for letter in raster.axes if letter in "ZYX")
    values = values if "C" in raster.axes else values[:, None]
    return replace(raster, values=values, axes="BC" + space, valid=valid)


def frames_of(clip: Raster) -> list[Raster]:
    """Each picture along its one axis T or B."""
    if len(clip.sizes("BT")) != 1:
        raise InputError(f"a Raster of frames needs one axis T; got the axes {clip.axes}")
    batch = batch_of(clip)
    axes = "".join(letter for letter in batch.axes[1:] if letter in clip.axes)
    pictures = batch.values if "C" in axes else batch.values[:, 0]
    return [
        replace(batch, values=picture, axes=axes, valid=nodata.part(batch.valid, index))
        for index, picture in enumerate(pictures)
    ]


def as_range(value: Any, channels: int) -> Range | tuple[Range, ...]:
    try:
        ends = np.array(value.tolist() if isinstance(value, Tensor) else value, np.float64)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    # The lows and then the highs are taken too, where that is the only reading.
    for pairs in (ends, ends.T):
        fits = pairs.shape in ((2,), (channels, 2)) and np.isfinite(pairs).all()
        if fits and (pairs[..., 0] < pairs[..., 1]).all():
            found: Any = pairs.tolist() if pairs.ndim == 1 else map(tuple, pairs.tolist())
            return tuple(found)
    raise InputError(
        f"value_range must be (low, high) with low below high, or one such pair for each of the "
        f"{channels} channels; got {value!r}"
    )
