"""`matte`: a soft edge, and the object's own colours along it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import warn_if_short
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.methods.matting.foreground import estimate_foreground
from gpuseg.methods.matting.solve import Settings, Trimap
from gpuseg.pipelines.matte import defaults
from gpuseg.pipelines.matte.alpha import clear_haze, coarse_to_fine, three_channels
from gpuseg.pipelines.matte.band import fixed_band, following_band
from gpuseg.pipelines.matte.trimap import Given, Kind, read_given
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision

# The ridge guards the divisions that invert a flat window's covariance, so it has a floor.
_LEAST_RIDGE = 2e-8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MatteResult(Result):
    """What `matte` returns.

    Attributes:
        alpha: The object's opacity, in 0–1. It is 0 where data is missing.
        foreground: The object's colours, with those of the background taken out of its soft edge.
    """

    alpha: Tensor
    foreground: Tensor

    def _panels(self) -> list[Tensor]:
        alpha = self._first(self.alpha)
        return [viz.to_rgb(alpha), viz.to_rgb(self._first(self.foreground) * alpha)]


@with_notes
@retry_on_oom("make the picture smaller")
@full_precision
def matte(
    image: ImageLike,
    trimap_or_mask: ImageLike,
    *,
    kind: Kind = "auto",
    band: int | None = None,
    ridge: float = 5e-8,
    tol: float = 4e-4,
    max_iter: int = 300,
) -> MatteResult:
    """Give an object a soft edge, for hair, fur and blur, by closed-form matting.

    Args:
        image: A picture or a batch.
        trimap_or_mask: A trimap, with black for background, white for object and grey for unknown; or
            a mask from `cutout` or any other tool: bool, 0 and 1, 0 and 255, or soft. It may have any
            size, and is stretched over the picture.
        kind: `"mask"` or `"trimap"`. `"auto"` takes it for a trimap if it has one flat grey.
        band: For a mask, how many pixels either side of its border are unknown. None is from 0.7% of
            the picture's side along a hard edge to 2.5% among hair.
        ridge: ε of the paper, for colours in 0–1. Higher gives a smoother edge.
        tol: Stop when the residual is this share of that of an empty band.
        max_iter: The most CG steps at each size.

    Examples:
        >>> import gpuseg, torch
        >>> ramp = torch.tensor([0, 0, 0, 0.25, 0.5, 0.75, 1, 1, 1]).repeat(5, 1)
        >>> trimap = torch.tensor([0, 0, 128, 128, 128, 128, 128, 255, 255]).repeat(5, 1)
        >>> [round(x, 2) for x in gpuseg.matte(ramp, trimap).alpha[2, 2:7].tolist()]
        [0.0, 0.25, 0.5, 0.75, 1.0]
    """
    checks.stopping(tol, max_iter)
    picture = as_scaled("image", image)
    given = read_given(trimap_or_mask, picture, kind)
    if band is not None and not given.is_mask:
        raise InputError("band goes with a mask; a trimap has its own")
    ridge = checks.number("ridge", ridge, least=_LEAST_RIDGE)
    settings = Settings(ridge, defaults.GUESS_WEIGHT, tol, max_iter)

    with torch.no_grad():
        colors = three_channels(picture.bounded)
        trimap = _trimap_of(given, band, colors)
        if picture.valid is not None:
            trimap = Trimap(trimap.foreground & picture.valid, trimap.background | ~picture.valid)
        solution = coarse_to_fine(colors, trimap, settings)
        alpha = clear_haze(solution.alpha)
    warn_if_short("matte", solution.converged, tol, max_iter)
    foreground = estimate_foreground(picture.data, alpha)

    layout = picture.layout
    return MatteResult(
        alpha=layout.samples(alpha[:, 0]),
        foreground=layout.picture(picture.in_units(foreground)),
        converged=layout.samples(solution.converged),
        iterations=layout.samples(solution.iterations),
    )


def _trimap_of(given: Given, band: int | None, colors: Tensor) -> Trimap:
    if not given.is_mask:
        return given.sides
    mask = given.shares > 0.5
    if band is not None:
        return fixed_band(given.sides, mask, checks.integer("band", band, least=0))
    return following_band(given.sides, mask, colors)
