"""From the `trimap_or_mask` of `matte` to what is surely object, and surely background."""

import math

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import Scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.scale import nominal_white
from gpuseg.methods.matting.solve import Trimap
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.matte import defaults
from gpuseg.scribbles.maps import as_map, numbers_in

_NAME = "trimap_or_mask"


def read_trimap(given: ImageLike, picture: Scaled, band: int | None) -> Trimap:
    """Missing data is background."""
    valid = picture.valid
    values = as_map(_NAME, given, picture.data, valid=valid)[:, None]
    as_given, _ = numbers_in(_NAME, given)
    if as_given.dtype == torch.bool:
        trimap = _from_mask(values > 0, band)
    elif band is None:
        trimap = _from_levels(as_float(values))
    else:
        raise InputError("band goes with a bool mask; a trimap has its own")
    if valid is None:
        return trimap
    return Trimap(trimap.foreground & valid, trimap.background | ~valid)


def _from_mask(mask: Tensor, band: int | None) -> Trimap:
    if band is None:
        side = math.sqrt(mask.shape[2:].numel())
        radius = max(defaults.MIN_BAND, round(defaults.BAND_SHARE * side))
    else:
        radius = checks.integer("band", band, least=0)
    return Trimap(_interior(mask, radius), _interior(~mask, radius))


def _interior(mask: Tensor, radius: int) -> Tensor:
    """The mask less a band of `radius`. A part too thin to have such a core keeps its middle."""
    core = eroded(mask, radius)
    thin_parts = eroded(mask, 1) & ~dilated(core, 2 * radius)
    return core | thin_parts


def _from_levels(levels: Tensor) -> Trimap:
    checks.refuse(_NAME, levels < 0, "a negative value", "a trimap runs from black to white")
    shares = levels / nominal_white(levels.amax((2, 3), keepdim=True))
    trimap = Trimap(
        foreground=shares >= 1 - defaults.TRIMAP_TOLERANCE,
        background=shares <= defaults.TRIMAP_TOLERANCE,
    )
    is_all_unknown = ~trimap.known.flatten(1).any(1)
    advice = "mark some object white, or some background black"
    checks.refuse(_NAME, is_all_unknown, "a sample that is all unknown", advice)
    return trimap
