"""Line up scribbles, a region of interest or a truth with its picture, as a viewer would."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import import_extra
from gpuseg.image.raster import Raster
from gpuseg.io.content import upright


def aligned(overlay: Raster, picture: Raster, notes: list[str]) -> Raster:
    """`overlay` in the axis order of `picture`, both from files. What was done is added to `notes`."""
    own, wanted = overlay.geometry, picture.geometry
    size, shape = overlay.sizes("ZYX"), picture.sizes("ZYX")
    if wanted is None or len(size) != len(shape):
        return overlay
    if own is not None and own.affine is not None and wanted.affine is not None:
        return _in_space(overlay, picture, notes)
    was_turned = own is not None and own.orientation != 1
    if wanted.orientation in (5, 6, 7, 8) and not was_turned and size[::-1] == shape != size:
        notes.append(
            "it has the size of the picture as stored, so it was turned upright as that was"
        )

        def turned(tensor: Tensor) -> Tensor:
            return torch.from_numpy(
                upright(tensor.numpy(), wanted.orientation, tensor.ndim - 2).copy()
            )

        valid = None if overlay.valid is None else turned(overlay.valid)
        return replace(overlay, values=turned(overlay.values), valid=valid, spacing=None)
    return overlay


def _in_space(overlay: Raster, picture: Raster, notes: list[str]) -> Raster:
    orientations = import_extra("nibabel.orientations", "formats")
    own, wanted, size = overlay.geometry.affine, picture.geometry.affine, overlay.sizes("ZYX")
    # Files made from a bare array have the identity, and say nothing of where they lie.
    is_bare = np.allclose(own, np.eye(4)) and not np.allclose(abs(wanted[:3, :3]), np.eye(3))
    if is_bare and size == picture.sizes("ZYX"):
        notes.append("it states no orientation, so it was taken voxel for voxel")
        return overlay
    turn = orientations.ornt_transform(*map(orientations.io_orientation, (own, wanted)))
    whole, lead = (*size, 1)[:3], overlay.values.ndim - len(size)
    if (turn != [[0, 1], [1, 1], [2, 1]]).any() and (len(size) == 3 or turn[2, 0] == 2):
        notes.append(
            "it is stored in another orientation than the picture, and was turned to match"
        )
        order = np.argsort(turn[: len(size), 0]).tolist()

        def turned(tensor: Tensor, lead: int) -> Tensor:
            array = np.flip(
                tensor.numpy(), tuple(lead + x for x in range(len(size)) if turn[x, 1] < 0)
            )
            return torch.from_numpy(
                array.transpose(*range(lead), *(lead + x for x in order)).copy()
            )

        valid = (
            None if overlay.valid is None else turned(overlay.valid, overlay.valid.ndim - len(size))
        )
        overlay = replace(overlay, values=turned(overlay.values, lead), valid=valid, spacing=None)
        own = own @ orientations.inv_ornt_aff(turn, whole)
    corners = np.array([[0, 0, 0, 1], [*(np.array((*overlay.sizes("ZYX"), 1)[:3]) - 1), 1]]).T
    if abs(np.linalg.solve(wanted, own @ corners) - corners).max() > 0.5:
        notes.append(
            "its position or orientation in space is not the picture's; it was taken voxel for voxel"
        )
    return overlay
