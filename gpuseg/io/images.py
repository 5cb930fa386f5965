"""Pictures in files."""

from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from gpuseg import viz
from gpuseg.core.errors import InputError
from gpuseg.core.files import PathLike, reading, writing
from gpuseg.core.inputs import as_tensor
from gpuseg.io.decode import decode


def read_image(path: PathLike, *, variable: str | None = None, max_values: int = 0) -> Tensor:
    """The picture that a viewer shows, as `(C,H,W)` in the file's own type, with all its bits.

    It is upright, and transparency is laid over white. An array in a `.npy` or `.mat` file is
    `(H,W)` or `(H,W,C)`; `variable` names one in a `.mat` file that holds several.
    """
    with reading(path):
        pixels = as_tensor("its content", decode(path, variable))
        if pixels.ndim not in (2, 3) or pixels.numel() == 0:
            raise InputError(f"it has shape {tuple(pixels.shape)}; a picture is (H,W) or (H,W,C)")
    return pixels[None] if pixels.ndim == 2 else pixels.permute(2, 0, 1).contiguous()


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
