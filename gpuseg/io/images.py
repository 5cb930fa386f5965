"""Pictures in files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg import viz
from gpuseg.core.arrays import as_tensor
from gpuseg.core.errors import InputError
from gpuseg.core.files import PathLike, reading, writing
from gpuseg.io.content import Pages, Request
from gpuseg.io.formats import decode
from gpuseg.io.limit import MAX_VALUES


class Loaded(NamedTuple):
    """A picture `(C,H,W)` or a stack `(C,N,H,W)`, and the other fields of its `Content`."""

    image: Tensor
    stack: str | None
    spacing: tuple[float, ...] | None
    note: str | None


def read_image(
    path: PathLike,
    *,
    variable: str | None = None,
    pages: Pages = None,
    max_values: int = MAX_VALUES,
) -> Tensor:
    """The picture that a viewer shows, as `(C,H,W)` in the file's own type, with all its bits.

    It is upright, and transparency is laid over white. A volume is `(C,D,H,W)`, which the methods
    take as `volume[None]`, and pages in time are a batch `(T,C,H,W)`.

    Args:
        path: A file of any format that `docs/files.md` lists.
        variable: The array to take from a `.mat` or `.npz` file that holds several.
        pages: What the pages of a file are, where it does not say: `"depth"`, `"time"`,
            `"channels"`, or the number of the one to take. An array with three axes is `(H,W,C)`
            unless this is given.
        max_values: The most pixels times channels to accept. It is checked from the header.
    """
    loaded = load(path, Request(variable=variable, pages=pages, max_values=max_values))
    return loaded.image.transpose(0, 1).contiguous() if loaded.stack == "time" else loaded.image


def load(path: PathLike, request: Request) -> Loaded:
    with reading(path):
        content = decode(path, request)
        pixels = as_tensor("its content", content.pixels)
        if pixels.numel() == 0:
            raise InputError(f"it is empty, with shape {tuple(pixels.shape)}")
    # Copied by NumPy. In a thread that reads ahead, PyTorch would start a second pool of threads,
    # which slows the solver's.
    planes = pixels[None] if pixels.ndim == 2 else pixels.movedim(-1, 0)
    image = torch.from_numpy(np.ascontiguousarray(planes.numpy()))
    return Loaded(image, content.stack, content.spacing, content.note)


def write_image(path: PathLike, image: Tensor, *, opacity: Tensor | None = None) -> None:
    """Save `(H,W)` or `(C,H,W)` for viewing, in 8 bits, in the format that the suffix names.

    `opacity` is `(H,W)`: a mask, or values in 0–1. Pixels at 0 are blanked as well as hidden.
    """
    suffix = Path(path).suffix.lower()
    kind = Image.registered_extensions().get(suffix)
    if kind not in Image.SAVE:
        raise InputError(f"cannot write a picture to {path}: end the name in .png, .jpg or .tif")
    colors = viz.to_rgb(image)
    if opacity is not None:
        alpha = (opacity.detach().cpu().float().clamp(0, 1) * 255).round().to(colors)
        colors = torch.cat([colors * (alpha > 0), alpha[None]])
    pixels = colors.permute(1, 2, 0).contiguous().numpy()
    with writing(path) as stream:
        Image.fromarray(pixels).save(stream, kind)
