"""A cut-out as a finished picture: the photograph's own pixels, on transparency or on a colour."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from PIL import Image, ImageColor
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.image.arrays import as_tensor
from gpuseg.image.inputs import as_batch
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.image.scale import TYPE_WHITES, white_level
from gpuseg.io.content import BLENDED, Request
from gpuseg.io.formats import decode, deep_png, pillow, png_writer
from gpuseg.storage.files import PathLike, writing

Color: TypeAlias = str | Sequence[int]

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP"}
_OPTIONS = {
    "PNG": {"compress_level": 3},
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"quality": 95},
}
# Fainter pixels do not widen a crop.
_LEAST_CROPPED_OPACITY = 0.05
# Where an ICC profile names its colour space.
_PROFILE_SPACE = slice(16, 20)


class Photograph(NamedTuple):
    """A picture, and what its file holds besides. `paint` is its values with their opacity, if any."""

    picture: Raster
    paint: Tensor | None = None
    profile: bytes | None = None

    @classmethod
    def of_file(cls, path: Path, picture: Raster, request: Request) -> "Photograph":
        """`picture` is what `request` gave."""
        paint = None
        if BLENDED in picture.notes:
            with_alpha = Request(pages=request.pages, max_values=request.max_values, view="paint")
            paint = decode(path, with_alpha).values
        return cls(picture, paint, _profile_of(path))


def _profile_of(path: Path) -> bytes | None:
    """Only one for RGB, which is what is written."""
    profile = None
    if path.is_file():
        with suppress(InputError, OSError), pillow.opened(path) as image:
            profile = image.info.get("icc_profile")
    return profile if profile and profile[_PROFILE_SPACE] == b"RGB " else None


def write_cutout(
    path: PathLike,
    image: PathLike | ImageLike,
    alpha: ImageLike,
    *,
    foreground: Tensor | None = None,
    background: Color | None = None,
    crop: bool = False,
    margin: int = 10,
) -> None:
    """Save an object as PNG, JPEG or WebP, with the picture's own tones. A PNG also keeps 16 bits.

    Args:
        path: Where to write. A JPEG has no transparency, so its background is white unless you give one.
        image: The picture. If it is a file, its colour profile, resolution and transparency are kept.
            Nothing else is copied, such as the place or the time of a photograph.
        alpha: A bool mask, or the `alpha` of `matte`, at the picture's size.
        foreground: That of `matte`, which takes the old background's tint out of a soft edge.
        background: A colour to put behind it, such as `"white"`, `"#3080ff"` or `(48, 128, 255)`.
        crop: Keep only the box round the object.
        margin: The pixels to leave round that box, even past the picture's edge.
    """
    if isinstance(image, str | os.PathLike):
        request = Request()
        photograph = Photograph.of_file(Path(image), decode(image, request), request)
    else:
        batch, _ = as_batch("image", image)
        photograph = Photograph(Raster(batch.values[0], geometry=batch.geometry))
    write_finished(
        Path(path),
        photograph,
        as_tensor("alpha", alpha),
        foreground,
        background,
        margin if crop else None,
    )


def write_finished(
    path: Path,
    photograph: Photograph,
    alpha: Tensor,
    foreground: Tensor | None,
    background: Color | None,
    margin: int | None,
) -> None:
    """`write_cutout`, for a picture that has been read. With no `margin` it is not cropped."""
    file_format = FORMATS.get(path.suffix.lower())
    if file_format is None:
        raise InputError(f"cannot write a cut-out to {path}: end the name in .png, .jpg or .webp")
    size = photograph.picture.sizes("YX")
    if alpha.shape != size:
        raise InputError(f"alpha has shape {tuple(alpha.shape)}, but the picture the size {size}")
    layers = _layers(photograph, as_float(alpha.detach().cpu()).clamp(0, 1), foreground)
    if margin is not None:
        layers = _cropped(layers, checks.integer("margin", margin, least=0))
    if background is None and file_format == "JPEG":
        background = "white"
    if background is not None:
        layers = (torch.tensor(as_rgb(background)) / 255).view(3, 1, 1).lerp(layers[:3], layers[3])
    _save(path, layers, photograph, file_format)


def as_rgb(color: Color) -> tuple[int, ...]:
    with suppress(ValueError, TypeError):
        channels = (
            ImageColor.getrgb(color)[:3] if isinstance(color, str) else tuple(map(int, color))
        )
        if len(channels) == 3 and all(0 <= value <= 255 for value in channels):
            return channels
    raise InputError(f"{color} is no colour; give a name, #rrggbb, or three numbers up to 255")


def _layers(photograph: Photograph, alpha: Tensor, foreground: Tensor | None) -> Tensor:
    """RGBA in 0–1. What is wholly transparent is blanked, so that no one can bring it back."""
    values = photograph.picture.values.detach().cpu()
    colors = _colors(values)
    if foreground is not None and _is_shown_as_it_is(values):
        # `matte` gives whole numbers as shares of the top of the bits in use.
        white = TYPE_WHITES.get(values.dtype)
        gain = white_level(values.float().max()) / white if white else 1
        colors = colors.where(alpha == 1, gain * foreground.detach().cpu().float())
    if photograph.paint is not None:
        paint = photograph.paint.float() / TYPE_WHITES.get(photograph.paint.dtype, 1)
        colors = colors.where(paint[-1] == 1, paint[:-1])
        alpha = alpha.minimum(paint[-1])
    return torch.cat([colors.clamp(0, 1) * (alpha > 0.5 / 255), alpha[None].to(colors)])


def _is_shown_as_it_is(values: Tensor) -> bool:
    """Others, such as a spectral cube or a map of heights, have no tones of their own."""
    if len(values) not in (1, 3):
        return False
    return values.dtype in TYPE_WHITES or bool(0 <= values.min() <= values.max() <= 1)


def _colors(values: Tensor) -> Tensor:
    if not _is_shown_as_it_is(values):
        return viz.to_rgb(values) / 255
    return (values.float() / TYPE_WHITES.get(values.dtype, 1)).expand(3, -1, -1)


def _cropped(layers: Tensor, margin: int) -> Tensor:
    """The margin is whole on every side, even past the picture's edge. No object leaves it as it is."""
    is_object = layers[3] > _LEAST_CROPPED_OPACITY
    if not is_object.any():
        return layers
    rows, columns = (is_object.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
    padded = torch.nn.functional.pad(layers, [margin] * 4)
    return padded[:, rows[0] : rows[-1] + 1 + 2 * margin, columns[0] : columns[-1] + 1 + 2 * margin]


def _save(path: Path, layers: Tensor, photograph: Photograph, file_format: str) -> None:
    geometry = photograph.picture.geometry
    dpi = png_writer.dpi_of(geometry) if geometry else None
    is_deep = file_format == "PNG" and photograph.picture.values.dtype == torch.uint16
    dtype = np.uint16 if is_deep else np.uint8
    pixels = (
        (layers * np.iinfo(dtype).max).round().permute(1, 2, 0).numpy().astype(dtype, order="C")
    )
    with writing(path) as stream:
        if is_deep:
            stream.write(deep_png.encode(pixels, photograph.profile, dpi))
            return
        options = {"icc_profile": photograph.profile, "dpi": dpi and tuple(dpi)}
        given = {name: value for name, value in options.items() if value}
        Image.fromarray(pixels).save(stream, file_format, **_OPTIONS[file_format], **given)
