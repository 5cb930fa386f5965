"""`matte`: a soft edge, and the object's own colours along it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import Outcome, warn_if_short
from gpuseg.core.results import Result
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.scale import nominal_white
from gpuseg.methods.matting.fused import Band
from gpuseg.methods.matting.laplacian import Laplacian
from gpuseg.ops import nodata, resize
from gpuseg.ops.cg import Operator, Search, conjugate_gradients
from gpuseg.ops.color import leading_components
from gpuseg.ops.filters import gaussian
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.runtime import backend
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import as_map, numbers_in
from gpuseg_kernels.matting import MATTING

# A trimap is ground up to this share of white, and object as far from white.
_SURE = 0.1
# The band round a mask's border, as a share of the picture's side.
_BAND = 0.015
# Pictures are halved down to this side, and each size starts from the one below.
_COARSEST = 100
# How hard α is drawn to the coarser size's. It stands in for the long reach that small windows lack.
_HOLD = 1e-4
# Within this of 0 and of 1, α is drawn to them. The model leaves a faint haze where there is none.
_HAZE = 0.15


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MatteResult(Result):
    """What `matte` returns.

    Attributes:
        alpha: The object's opacity, in 0–1. It is 0 where data is missing.
        foreground: The object's colours, with those of the ground taken out of its soft edge.
    """

    alpha: Tensor
    foreground: Tensor

    def _panels(self) -> list[Tensor]:
        alpha = self._first(self.alpha)
        return [viz.to_rgb(alpha), viz.to_rgb(self._first(self.foreground) * alpha)]


@retry_on_oom("make the picture smaller")
@full_precision
def matte(
    image: ImageLike,
    trimap_or_mask: ImageLike,
    *,
    band: int | None = None,
    ridge: float = 5e-8,
    tol: float = 4e-4,
    max_iter: int = 300,
) -> MatteResult:
    """Give an object a soft edge, for hair, fur and blur, by closed-form matting.

    Args:
        image: A picture or a batch.
        trimap_or_mask: A trimap, with black for ground, white for object and grey for unknown; or a
            bool mask, such as that of `cutout`.
        band: For a mask, how many pixels either side of its border are unknown. None is 1.5% of the
            picture's side.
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
    inside, outside = _sides(trimap_or_mask, picture.data, picture.valid, band)
    with torch.no_grad():
        colors = leading_components(picture.bounded, 3)
        colors = functional.pad(colors, (0, 0, 0, 0, 0, 3 - colors.shape[1]))
        alpha, converged, iterations = _cascade(
            colors, inside, outside, checks.number("ridge", ridge, least=2e-8), tol, max_iter
        )
        near = alpha.minimum(1 - alpha)
        near = near * (near / _HAZE).clamp(max=1) ** 2
        alpha = near.where(alpha < 0.5, 1 - near)
    warn_if_short("matte", converged, tol, max_iter)
    samples = picture.layout.samples
    return MatteResult(
        alpha=samples(alpha[:, 0]),
        foreground=picture.layout.picture(picture.in_units(_foreground(picture.data, alpha))),
        converged=samples(converged),
        iterations=samples(iterations),
    )


def _sides(
    given: ImageLike, like: Tensor, valid: Tensor | None, band: int | None
) -> tuple[Tensor, Tensor]:
    """What is surely object, and surely ground."""
    values = as_map("trimap_or_mask", given, like, valid=valid)[:, None]
    if numbers_in("trimap_or_mask", given)[0].dtype == torch.bool:
        values = values > 0
        usual = max(2, round(_BAND * math.sqrt(like.shape[2:].numel())))
        radius = usual if band is None else checks.integer("band", band, least=0)
        inside, outside = eroded(values, radius), eroded(~values, radius)
        # A part too thin to have a core keeps its middle.
        for side, own in ((inside, values), (outside, ~values)):
            side |= eroded(own, 1) & ~dilated(side, 2 * radius)
    else:
        if band is not None:
            raise InputError("band goes with a bool mask; a trimap has its own")
        levels = as_float(values)
        checks.refuse(
            "trimap_or_mask", levels < 0, "a negative value", "a trimap runs from black to white"
        )
        levels = levels / nominal_white(levels.amax((2, 3), keepdim=True))
        inside, outside = levels >= 1 - _SURE, levels <= _SURE
        checks.refuse(
            "trimap_or_mask", ~(inside | outside).flatten(1).any(1), "a sample that is all unknown",
            "mark some object white, or some ground black",
        )  # fmt: skip
    return (inside, outside) if valid is None else (inside & valid, outside | ~valid)


def _cascade(
    colors: Tensor, inside: Tensor, outside: Tensor, ridge: float, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """α, from coarse to fine."""
    size, known = colors.shape[2:], inside | outside
    if min(size) >= 2 * _COARSEST:
        most, least = (resize.halve(side.to(colors)) for side in (inside, outside))
        coarse = _cascade(
            resize.halve(colors),
            (most > 0.4) & (least == 0),
            (least > 0.4) & (most == 0),
            ridge,
            tol,
            max_iter,
        )[0]
        guess = functional.interpolate(coarse, scale_factor=2, mode="bilinear")[
            ..., : size[0], : size[1]
        ]
    else:
        guess = nodata.filled(inside.to(colors), known)
    guess = inside.to(colors).where(known, guess)
    if min(size) < 3:
        return (
            guess,
            guess.new_ones(len(guess), dtype=torch.bool),
            guess.new_zeros(len(guess), dtype=torch.int64),
        )

    def solved(apply: Operator, right: Tensor, start: Tensor) -> Outcome[Search]:
        return conjugate_gradients(
            lambda x: apply(x).add_(x, alpha=_HOLD),
            right + _HOLD * start,
            precondition=lambda x: x,
            start=start,
            tol=tol,
            max_iter=max_iter,
        )

    if not (kernels := backend.kernels(MATTING, colors)):
        laplacian = Laplacian(colors, ~known, ridge)
        state, converged, iterations = solved(
            laplacian, -laplacian(inside.to(colors)), guess * ~known
        )
        return guess.where(known, state.solution.clamp(0, 1)), converged, iterations
    stops = []
    for index, alpha in enumerate(guess.split(1)):
        band, flat = (
            Band(colors[index, None], ~known[index, None], ridge, kernels),
            alpha.view(1, 1, -1),
        )
        state, *stopped = solved(
            band, -band.whole(inside[index, None].to(colors)), flat[..., band.places]
        )
        flat[..., band.places] = state.solution.clamp(0, 1)
        stops.append(stopped)
    converged, iterations = map(torch.cat, zip(*stops, strict=True))
    return guess, converged, iterations


def _foreground(image: Tensor, alpha: Tensor) -> Tensor:
    """Each side's colours are spread across the edge, and then made to give the picture.

    This is the blur fusion of Forte and Pitié (2021), wide and then narrow.
    """
    front = back = image
    for halvings in (5, 1):
        weights = alpha * alpha, (1 - alpha) * (1 - alpha)
        parts = torch.cat([front * weights[0], back * weights[1], *weights], 1)
        for _ in range(halvings):
            parts = resize.halve(parts)
        sums, masses = gaussian(parts, 1.2).split(2 * image.shape[1], 1)
        means = (sums.unflatten(1, (2, -1)) / (masses[:, :, None] + 1e-6)).flatten(1, 2)
        front, back = resize.linear(means, image.shape[2:]).chunk(2, 1)
        rest = image - back.lerp(front, alpha)
        front, back = front.addcmul(alpha, rest), back.addcmul(1 - alpha, rest)
    return front.clamp(0, 1).where(alpha < 1, image)
