"""Scribbles: an integer map in which 0 is unmarked and any other value is a class."""

import torch
from PIL import Image
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError, collected_warnings
from gpuseg.core.notes import record_and_warn
from gpuseg.core.tensors import Array, as_float
from gpuseg.image.arrays import tensor_and_mask
from gpuseg.image.inputs import alongside
from gpuseg.image.pillow import raw_pixels
from gpuseg.image.raster import Raster, batch_of
from gpuseg.scribbles.numbering import of_image, two_sided_marks


def numbers_in(name: str, value: object) -> tuple[Tensor, Tensor | None]:
    """The numbers of a map, and where they are missing. A palette picture gives its indices."""
    if isinstance(value, Raster):
        return _numbers_in_raster(value)
    if isinstance(value, Image.Image):
        value = raw_pixels(value)
    return tensor_and_mask(name, value)


def _numbers_in_raster(raster: Raster) -> tuple[Tensor, Tensor | None]:
    """Without a single channel's axis, and with a batch axis only if the raster has one."""
    batch = batch_of(raster)
    samples = slice(None) if raster.sizes("BT") else 0
    missing = None if batch.valid is None else ~batch.valid[samples]
    return batch.values.squeeze(1)[samples], missing


def as_map(
    name: str, value: object, like: Tensor, *, missing: float = 0, valid: Tensor | None = None
) -> Tensor:
    """One value a pixel of the batch `like`, as `(B, *space)`. One map may serve a whole batch.

    It is `missing` where the map has no data, and where the batch is not `valid`.
    """
    tensor, masked = numbers_in(name, value)
    if masked is not None:
        tensor = as_float(tensor).masked_fill(masked, missing)
    batch = alongside(name, _as_one_channel_batch(name, tensor, like), like)
    if valid is not None:
        batch = as_float(batch).where(valid, missing)
    maps = batch[:, 0]
    checks.finite(name, maps[0] if len(maps) == 1 else maps)
    return maps


def _as_one_channel_batch(name: str, tensor: Tensor, like: Tensor) -> Tensor:
    """From `space`, `(B, *space)` or `(B, 1, *space)` to the last of those."""
    size = like.shape[2:]
    dims = len(size)
    if tensor.ndim == dims + 2 and tensor.shape[1] == 1:
        tensor = tensor[:, 0]
    if tensor.shape[-dims:] != size or tensor.ndim > dims + 1:
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}, but needs one value for each pixel or node, "
            f"and so the size {tuple(size)}"
        )
    return tensor[None, None] if tensor.ndim == dims else tensor[:, None]


def as_seen(picture: Tensor | Raster) -> Array:
    """A picture `(C,H,W)` as uint8 `(H,W,3)`, for finding paint on a copy of it."""
    shown = picture if isinstance(picture, Tensor) else batch_of(picture).values[0]
    return viz.to_rgb(shown).permute(1, 2, 0).numpy()


def from_pillow(value: object, photographs: Tensor | None, *, two_sided: bool = False) -> object:
    """A PIL image of scribbles as the marks that its file would give. All else is left as it is."""
    if not isinstance(value, Image.Image):
        return value
    photograph = None
    if photographs is not None and photographs.ndim == 4 and len(photographs) > 0:
        photograph = as_seen(photographs[0])
    found = of_image(value, photograph)
    marks = found.marks
    notes = list(found.notes)
    if two_sided:
        cutout_marks = two_sided_marks(found, None)
        marks = cutout_marks.marks
        notes += cutout_marks.notes
    if notes:
        record_and_warn(
            "scribbles", f"scribbles: {'; '.join(notes)}. From Python, see gpuseg.io.read_scribbles"
        )
    return marks


def as_scribbles(
    value: object, like: Tensor, name: str = "scribbles", *, valid: Tensor | None = None
) -> Tensor:
    """Checked scribbles for the batch `like`, as int64 `(B, *space)`. Marks on nodata are dropped."""
    found = as_map(name, from_pillow(value, None), like, valid=valid)
    if found.is_floating_point():
        checks.refuse(name, found.frac() != 0, "a fraction", "classes are whole numbers")
    found = found.long()
    checks.refuse(name, found < 0, "a negative value", "0 is unmarked, and classes are above 0")
    return found


def classes_in(marks: Tensor) -> Tensor:
    """The class values that occur, in rising order. This reads back to the host."""
    return marks[marks > 0].unique()


def channel_values(marks: Tensor, name: str, count: int) -> Tensor:
    """The class that each of the `count` channels of `name` stands for: from 1, or those marked."""
    if not checks.readable(marks) or not (marks > count).any():
        return torch.arange(1, count + 1, device=marks.device)
    found = classes_in(marks)
    if len(found) != count:
        raise InputError(
            f"scribbles has the classes {found.tolist()}, which cannot be matched to the "
            f"{count} classes of {name}; use the values 1 to {count}"
        )
    return found


def require_marks(marks: Tensor) -> None:
    """Refuse a sample with no marked pixel."""
    is_unmarked = ~marks.flatten(1).any(1)
    advice = "mark some valid pixels of each class with a value above 0"
    checks.refuse("scribbles", is_unmarked, "a sample with no marks", advice)


def marked_pixels(scribbles: object, like: Tensor, name: str = "scribbles") -> Tensor:
    """Bool `(B, *space)`: where the batch `like` has a mark of any class. There may be no scribbles."""
    if scribbles is None:
        return torch.zeros_like(like[:, 0], dtype=torch.bool)
    with collected_warnings():  # They are given when the scribbles are read for their classes.
        return as_scribbles(from_pillow(scribbles, like), like, name) > 0
