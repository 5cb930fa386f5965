"""Line up scribbles, a region of interest or ground truth with its picture, as a viewer would."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from gpuseg.core.errors import import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import swaps_axes, upright

# nibabel's orientation transform that changes nothing: each axis stays in place, and runs forwards.
_UNTURNED = [[0, 1], [1, 1], [2, 1]]
# In voxels: how far a corner may be from the picture's before the user is told.
_MAX_CORNER_OFFSET = 0.5
# In voxels: how far a corner may be from a voxel of the picture, and still be on its grid.
_MAX_GRID_OFFSET = 0.1
# The matrix of a NRRD volume that ITK wrote from a bare array.
_ITK_IDENTITY = np.array([[0, 0, -1, 0], [0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


def aligned(overlay: Raster, picture: Raster, notes: list[str]) -> Raster:
    """`overlay` in the axis order of `picture`, both from files. What was done is added to `notes`."""
    if picture.geometry is None:
        return overlay
    if _is_placed_slice(overlay) and _has_affine(picture) and "Z" in picture.axes:
        overlay = _as_thin_volume(overlay)
    if len(overlay.sizes("ZYX")) != len(picture.sizes("ZYX")):
        return overlay
    if _has_affine(overlay) and _has_affine(picture):
        return _aligned_in_space(overlay, picture, notes)
    if not _ignores_exif_turn(overlay, picture):
        return overlay
    notes.append("it has the size of the picture as stored, so it was turned upright as that was")
    orientation = picture.geometry.orientation
    return _transformed(overlay, lambda array: upright(array, orientation, array.ndim - 2))


def _has_affine(raster: Raster) -> bool:
    return raster.geometry is not None and raster.geometry.affine is not None


def _may_be_cropped(overlay: Raster) -> bool:
    """3D Slicer can save a segmentation as only the box round its segments."""
    return _has_affine(overlay) and overlay.geometry.format == "NRRD"


def _is_placed_slice(overlay: Raster) -> bool:
    return overlay.axes == "CYX" and _may_be_cropped(overlay)


def _as_thin_volume(overlay: Raster) -> Raster:
    """A single slice's matrix has its normal last, so that is where the new axis goes."""
    valid = None if overlay.valid is None else overlay.valid[..., None]
    values = overlay.values[..., None]
    return replace(overlay, values=values, axes="CZYX", valid=valid, spacing=None)


def _ignores_exif_turn(overlay: Raster, picture: Raster) -> bool:
    """Whether the overlay has the size that the picture had before it was turned upright."""
    if not swaps_axes(picture.geometry.orientation):
        return False
    if overlay.geometry is not None and overlay.geometry.orientation != 1:
        return False
    size = overlay.sizes("ZYX")
    picture_size = picture.sizes("ZYX")
    return size != picture_size and size[::-1] == picture_size


def _transformed(overlay: Raster, transform: Callable[[Array], Array]) -> Raster:
    """With the same change of spatial axes in its values and its valid pixels."""
    values = torch.from_numpy(transform(overlay.values.numpy()).copy())
    valid = overlay.valid
    if valid is not None:
        valid = torch.from_numpy(transform(valid.numpy()).copy())
    return replace(overlay, values=values, valid=valid, spacing=None)


def _aligned_in_space(overlay: Raster, picture: Raster, notes: list[str]) -> Raster:
    """Flip and permute the axes as the two affine matrices ask. Nothing is resampled."""
    orientations = import_extra("nibabel.orientations", "formats")
    affine = overlay.geometry.affine
    target = picture.geometry.affine
    size = overlay.sizes("ZYX")
    if _is_placeholder(affine, target) and size == picture.sizes("ZYX"):
        notes.append("it states no orientation, so it was taken voxel for voxel")
        return overlay

    turn = orientations.ornt_transform(*map(orientations.io_orientation, (affine, target)))
    # A single slice can be turned only within its plane.
    is_possible = len(size) == 3 or turn[2, 0] == 2
    if is_possible and (turn != _UNTURNED).any():
        notes.append(
            "it is stored in another orientation than the picture, and was turned to match"
        )
        overlay = _transformed(overlay, lambda array: _reoriented(array, turn[: len(size)]))
        affine = affine @ orientations.inv_ornt_aff(turn, _as_volume(size))
    start = _start_within(affine, target, overlay.sizes("ZYX"), picture.sizes("ZYX"))
    if start is not None and _may_be_cropped(overlay):
        notes.append("it covers another box than the picture, and was put in its place there")
        return _transformed(overlay, lambda array: _pasted(array, start, picture.sizes("ZYX")))
    if _corner_offset(affine, target, overlay.sizes("ZYX")) > _MAX_CORNER_OFFSET:
        notes.append(
            "its position or orientation in space is not the picture's; it was taken voxel for voxel"
        )
    return overlay


def _is_placeholder(affine: Array, target: Array) -> bool:
    """Files written from a bare array have the identity, which tells nothing of where they lie."""
    if np.allclose(affine, _ITK_IDENTITY):
        return not np.allclose(np.sort(abs(target), axis=None), np.sort(np.eye(4), axis=None))
    return np.allclose(affine, np.eye(4)) and not np.allclose(abs(target[:3, :3]), np.eye(3))


def _start_within(
    affine: Array, target: Array, size: tuple[int, ...], target_size: tuple[int, ...]
) -> Array | None:
    """The index in `target` of the first voxel, if it is another box of that grid and meets it."""
    start = np.linalg.solve(target, affine[:, 3])[:3].round()
    shift = np.eye(4)
    shift[:3, 3] = start
    if _corner_offset(affine, target @ shift, size) > _MAX_GRID_OFFSET:
        return None
    meets = (start < _as_volume(target_size)).all() and (start + _as_volume(size) > 0).all()
    if not meets or (size == target_size and not start.any()):
        return None
    return start[: len(size)].astype(int)


def _pasted(array: Array, start: Array, size: tuple[int, ...]) -> Array:
    """With `size` as its last axes, zeros round it, and its first voxel at `start`."""
    lead = array.ndim - len(size)
    first = np.maximum(start, 0)
    end = np.minimum(start + array.shape[lead:], size)
    pasted = np.zeros((*array.shape[:lead], *size), array.dtype)
    leading = [slice(None)] * lead
    source = tuple(leading + list(map(slice, first - start, end - start)))
    window = tuple(leading + list(map(slice, first, end)))
    pasted[window] = array[source]
    return pasted


def _as_volume(size: tuple[int, ...]) -> tuple[int, ...]:
    return (*size, 1)[:3]


def _reoriented(array: Array, turn: Array) -> Array:
    """`turn` has a row for each of the last axes: its new place, and −1 if it is flipped."""
    lead = array.ndim - len(turn)
    places, directions = turn.T
    flipped = np.flip(array, tuple(lead + np.flatnonzero(directions < 0)))
    return flipped.transpose(*range(lead), *(lead + np.argsort(places)))


def _corner_offset(affine: Array, target: Array, size: tuple[int, ...]) -> float:
    """How far, in voxels, the first and last voxel lie from those of the same index in `target`."""
    last = np.array(_as_volume(size)) - 1
    corners = np.array([[0, 0, 0, 1], [*last, 1]]).T
    return float(abs(np.linalg.solve(target, affine @ corners) - corners).max())
