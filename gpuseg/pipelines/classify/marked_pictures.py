"""Read the arguments of `PixelClassifier.fit` into pictures of one kind, each with its marks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from gpuseg.backbones.backbone import Backbone, tokens_of
from gpuseg.core.errors import InputError
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.image.raster import ImageLike, frames_of
from gpuseg.ops.grid import Grid
from gpuseg.ops.tiles import tiling
from gpuseg.pipelines.classify import defaults
from gpuseg.pipelines.classify.encoding import Encoding, value_scales
from gpuseg.pipelines.classify.examples import Marked
from gpuseg.pipelines.classify.features import levels_of, value_bounds
from gpuseg.pipelines.classify.pictures import Pictures
from gpuseg.scribbles.maps import as_scribbles, from_pillow, marked_pixels


@dataclass(frozen=True, kw_only=True, eq=False)
class MarkedPicture:
    """One picture, volume or frame that has marks.

    Attributes:
        pictures: It, as a batch of one.
        levels: Those of its own scale, in the first picture's units.
        bounds: As in a `Recipe`.
        pixels: `(1, C, N)`: some of its values, in the first picture's units.
    """

    pictures: Pictures
    marked: Marked
    encoding: Encoding
    levels: Tensor
    bounds: Tensor
    pixels: Tensor


def read_marked_pictures(
    pictures: object, scribbles: object, backbone: Backbone | None
) -> list[MarkedPicture]:
    """Pictures and frames without marks are left out."""
    found: list[MarkedPicture] = []
    for name, image, marks in _pairs(pictures, scribbles):
        for scaled, own_marks in _marked_samples(name, image, marks):
            first = found[0] if found else None
            _check_alike(name, scaled, first)
            found.append(_marked_picture(scaled, own_marks, backbone, first))
    if not found:
        raise InputError("scribbles has no marks; mark each class with a value above 0")
    return found


def _pairs(pictures: object, scribbles: object) -> Iterable[tuple[str, ImageLike, object]]:
    """Each picture's name in messages, the picture, and its scribbles."""
    if not isinstance(pictures, list | tuple):
        return [("pictures", pictures, scribbles)]  # type: ignore[list-item]
    if not isinstance(scribbles, list | tuple) or len(scribbles) != len(pictures):
        raise InputError(
            f"for a list of {len(pictures)} pictures, scribbles must be a list of as many maps; "
            "None stands for a picture without marks"
        )
    return [
        (f"pictures[{index}]", image, marks)
        for index, (image, marks) in enumerate(zip(pictures, scribbles, strict=True))
        if marks is not None
    ]


def _marked_samples(
    name: str, image: ImageLike, scribbles: object
) -> Iterator[tuple[Scaled, Tensor]]:
    """Each sample of a batch or time-lapse that has marks, as a batch of one."""
    marks_name = name.replace("pictures", "scribbles")
    claims = partial(marked_pixels, scribbles, name=marks_name)
    scaled = as_scaled(name, image, volumes=True, claims=claims)
    marks = as_scribbles(
        from_pillow(scribbles, scaled.raw), scaled.raw, marks_name, valid=scaled.valid
    )
    if len(marks) == 1:
        if marks.any():
            yield scaled, marks
        return
    for frame, own_marks in zip(frames_of(scaled.batch), marks, strict=True):
        if own_marks.any():
            claims = partial(marked_pixels, own_marks)
            yield as_scaled(name, frame, volumes=True, claims=claims), own_marks[None]


def _check_alike(name: str, scaled: Scaled, first: MarkedPicture | None) -> None:
    if first is None:
        return
    raw, first_raw = scaled.raw, first.pictures.raw
    if raw.shape[1] != first_raw.shape[1]:
        raise InputError(
            f"one model needs one number of channels, but {name} has {raw.shape[1]} "
            f"and the first marked picture has {first_raw.shape[1]}"
        )
    if raw.ndim != first_raw.ndim:
        raise InputError(f"one model cannot learn from both flat pictures and volumes; see {name}")
    if raw.device != first_raw.device:
        raise InputError(f"{name} is on {raw.device}, but the first is on {first_raw.device}")


def _marked_picture(
    scaled: Scaled, marks: Tensor, backbone: Backbone | None, first: MarkedPicture | None
) -> MarkedPicture:
    raw = scaled.raw.detach()
    value_scale = torch.ones_like(scaled.low[:, :1].detach())
    if first is not None:
        (factor,) = value_scales(scaled.batch, first.encoding, first.levels[0])
        value_scale = factor * value_scale.to(first.levels)
    grid = Grid.of(raw, "reflect", scaled.spacing(None))
    pictures = Pictures(
        raw=raw,
        valid=scaled.valid,
        value_scale=value_scale,
        own_features=None,
        tokens=tokens_of(backbone, scaled),
        grid=grid,
        tiles=tiling(grid.shape, raw.shape[1], None, defaults.TILE_MARGINS[len(grid.shape)]),
    )
    if first is not None and raw.is_floating_point():
        pictures = replace(pictures, raw=raw.to(first.levels))
    return MarkedPicture(
        pictures=pictures,
        marked=Marked.of(marks)[0],
        encoding=Encoding.of(scaled.batch),
        levels=levels_of(scaled, slice(None)).to(value_scale) * value_scale.flatten(),
        bounds=value_bounds(scaled, slice(None)).to(value_scale),
        pixels=pictures.some_pixels(defaults.TONE_SAMPLE).to(value_scale),
    )
