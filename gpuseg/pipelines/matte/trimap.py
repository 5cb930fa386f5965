"""From the `trimap_or_mask` of `matte` to a mask, or to what is surely object and surely background."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import torch
from torch import Tensor

from gpuseg.core import checks, notes
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import Scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.scale import nominal_white
from gpuseg.methods.matting.solve import Trimap
from gpuseg.ops import nodata, resize
from gpuseg.pipelines.matte import defaults
from gpuseg.runtime.deterministic import median
from gpuseg.scribbles.maps import as_map, numbers_in

Kind: TypeAlias = Literal["auto", "mask", "trimap"]

_NAME = "trimap_or_mask"


class Given(NamedTuple):
    """The argument as `shares` of white, `(B, 1, H, W)` at the picture's size."""

    shares: Tensor
    is_mask: bool

    @property
    def sides(self) -> Trimap:
        """Where it is white, and where it is black."""
        tolerance = defaults.TRIMAP_TOLERANCE
        return Trimap(foreground=self.shares >= 1 - tolerance, background=self.shares <= tolerance)


def read_given(value: ImageLike, picture: Scaled, kind: Kind) -> Given:
    """Missing data is background."""
    checks.choice("kind", kind, get_args(Kind))
    like = picture.data
    numbers, _ = numbers_in(_NAME, value)
    size, picture_size = tuple(numbers.shape[-2:]), tuple(like.shape[2:])
    if len(size) < 2 or 0 in size or (size != picture_size and size[::-1] == picture_size):
        raise InputError(
            f"{_NAME} has shape {tuple(numbers.shape)}, but the picture {picture_size}"
        )
    own_size = like.new_empty(()).expand(len(like), 1, *size)
    valid = picture.valid if size == picture_size else None
    levels = as_float(as_map(_NAME, value, own_size, valid=valid)[:, None]).to(like)
    checks.refuse(_NAME, levels < 0, "a negative value", "it runs from black to white")
    shares = levels / nominal_white(levels.amax((2, 3), keepdim=True))

    is_mask = kind == "mask" or numbers.dtype == torch.bool
    if kind == "auto" and not is_mask:
        is_mask = _is_mask(shares)
    if size != picture_size:
        shares = nodata.zeroed(resize.linear(shares, picture_size, antialias=True), picture.valid)
    given = Given(shares, is_mask and kind != "trimap")
    if not given.is_mask:
        advice = "mark some object white, or some background black"
        is_all_unknown = ~given.sides.known.flatten(1).any(1)
        checks.refuse(_NAME, is_all_unknown, "a sample that is all unknown", advice)
    return given


def _is_mask(shares: Tensor) -> bool:
    """A trimap's greys are mostly one grey. A mask has none, or passes through them all."""
    if not checks.readable(shares):
        return False
    greys = shares[~Given(shares, is_mask=False).sides.known]
    if len(greys) == 0:
        return True
    is_usual_grey = (greys - median(greys, 0)).abs() < defaults.GREY_TOLERANCE
    if is_usual_grey.float().mean() > 0.5:
        return False
    message = (
        'its greys vary, so it was read as a soft mask; kind="trimap" makes only those unknown'
    )
    notes.record("soft_mask", f"{_NAME}: {message}")
    return True
