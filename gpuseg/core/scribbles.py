"""Scribbles: an integer map in which 0 is unmarked and any other value is a class."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.inputs import alongside, as_tensor


def as_map(name: str, value: object, like: Tensor) -> Tensor:
    """One value a pixel of the batch `like`, as `(B, *space)`. One map may serve a whole batch."""
    # Of a palette picture we want the indices, not the colours.
    tensor = as_tensor(name, np.asarray(value) if isinstance(value, Image.Image) else value)
    checks.finite(name, tensor)
    dims = like.ndim - 2
    if tensor.ndim == dims + 2 and tensor.shape[1] == 1:
        tensor = tensor[:, 0]
    if tensor.shape[-dims:] != like.shape[2:] or tensor.ndim > dims + 1:
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}, but needs one value for each pixel or node, "
            f"and so the size {tuple(like.shape[2:])}"
        )
    return alongside(name, tensor[None, None] if tensor.ndim == dims else tensor[:, None], like)[
        :, 0
    ]


def as_scribbles(value: object, like: Tensor, name: str = "scribbles") -> Tensor:
    """Checked scribbles for the batch `like`, as int64 `(B, *space)`."""
    marks = as_map(name, value, like)
    if marks.is_floating_point():
        checks.refuse(name, marks.frac() != 0, "a fraction", "classes are whole numbers")
    marks = marks.long()
    checks.refuse(name, marks < 0, "a negative value", "0 is unmarked, and classes are above 0")
    return marks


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
    checks.refuse(
        "scribbles", ~marks.flatten(1).any(1), "a sample with no marks",
        "mark some pixels of each class with a value above 0",
    )  # fmt: skip
