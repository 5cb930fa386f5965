"""`Raster`: a picture's values, with all that is known of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError, warn
from gpuseg.image.arrays import ArrayLike, tensor_and_mask

Values: TypeAlias = Tensor | ArrayLike | Image.Image
Range: TypeAlias = tuple[float, float]

_OF_TENSORS = {2: "YX", 3: "CYX", 4: "BCYX", 5: "BCZYX"}
_OF_ARRAYS = {2: "YX", 3: "YXC"}
# The usual names of xarray's dimensions.
_DIMENSIONS = {
    name: letter
    for letter, names in {
        "B": "b batch", "T": "t time", "C": "c channel channels band bands wavelength", "Z": "z depth",
        "Y": "y row lat latitude", "X": "x col column lon longitude",
    }.items()
    for name in names.split()
}  # fmt: skip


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
        own = vars(self)
        own.update(values=tensor, geometry=geometry, notes=tuple(notes), valid=None)
        own["axes"] = _checked_axes(
            _usual_axes("values", values, tensor.shape) if axes is None else axes, tensor.shape
        )
        for given in (valid, None if masked is None else ~masked):
            own["valid"] = self.valid if given is None else self._narrowed("valid", given)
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
        facts += [repr(self.axes)] + ["valid=…"] * (self.valid is not None)
        stated = {"spacing": self.spacing, "value_range": self.value_range}
        return f"Raster({', '.join(facts + [f'{k}={v}' for k, v in stated.items() if v])})"

    def _narrowed(self, name: str, value: object) -> Tensor:
        """`valid` and `value` together, over the spatial axes or over all but the channels."""
        mask, masked = tensor_and_mask(name, np.asarray(value) if _is_pil(value) else value)
        mask = (mask if masked is None else mask.bool() & ~masked).to(self.values.device).bool()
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
        both = mask, self.valid
        return torch.logical_and(*(both if mask.ndim == self.valid.ndim else map(self._full, both)))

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
    axes = _usual_axes(name, value, tensor.shape)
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
    return [
        replace(
            batch, values=x, axes=axes, valid=None if batch.valid is None else batch.valid[index]
        )
        for index, x in enumerate(batch.values if "C" in axes else batch.values[:, 0])
    ]


def _is_pil(value: object) -> bool:
    return isinstance(value, Image.Image)


def _checked_axes(axes: object, shape: torch.Size) -> str:
    letters = axes.upper() if isinstance(axes, str) else ""
    if len(set(letters)) < len(letters) or not {"Y", "X"} <= set(letters) <= set("BTCZYX"):
        raise InputError(
            "axes must be letters from B, T, C, Z, Y and X, with Y and X among them and none "
            f"twice; got {axes!r}"
        )
    if len(letters) != len(shape):
        raise InputError(
            f"axes {axes!r} names {len(letters)} axes, but the values have shape {tuple(shape)}"
        )
    return letters


def _usual_axes(name: str, value: object, size: torch.Size) -> str:
    """By the kind of container, with a warning where the shape speaks against that."""
    shape, is_array = tuple(size), not isinstance(value, Tensor)
    dims = getattr(value, "dims", None)
    if isinstance(dims, tuple) and len(dims) == len(shape):
        named = "".join(_DIMENSIONS.get(str(dim).lower(), "?") for dim in dims)
        if {"Y", "X"} <= set(named) <= set("BTCZYX") and len(set(named)) == len(named):
            return named
    axes = (_OF_ARRAYS if is_array else _OF_TENSORS).get(len(shape))
    if axes is None:
        example = {4: "ZYXC", 5: "BCZYX"}.get(len(shape)) if is_array else None
        raise InputError(
            f"{name} must be a tensor (H,W), (C,H,W), (B,C,H,W) or (B,C,D,H,W), or an array (H,W) "
            f"or (H,W,C); got {'an array' if is_array else 'a tensor'} of shape {shape}"
            + (f"; name its axes, as in gpuseg.Raster(array, {example!r})" if example else "")
        )
    if axes == "YXC" and not _is_pil(value):
        height, width, bands = shape
        is_deep = height != width or width == bands
        if bands > 4 and (height <= 4 or (is_deep and 4 * bands > 3 * min(height, width))):
            warn(
                f"{name} is an array of shape {shape}, read in the axis order (H,W,C); say which it "
                "is: gpuseg.Raster(array, 'CYX') for channels first, gpuseg.Raster(array, 'ZYX') "
                "for a volume, or gpuseg.Raster(array, 'YXC')"
            )
    elif not is_array and "C" in axes and shape[-1] <= 4 < shape[axes.index("C")]:
        warn(
            f"{name} is a tensor of shape {shape}, read in the axis order (C,H,W); if it has its "
            f"channels last, pass gpuseg.Raster(tensor, {axes.replace('C', '') + 'C'!r})"
        )
    return axes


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
