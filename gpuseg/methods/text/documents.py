"""The preset for scans: a robust background on overlapping blocks, and ink by hysteresis."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.methods.text import fits
from gpuseg.methods.text.quadtree import Fitting, Model
from gpuseg.ops.color import brightness
from gpuseg.ops.components import anchored
from gpuseg.ops.convolution import extended_index
from gpuseg.ops.morphology import dilated
from gpuseg.ops.threshold import otsu

# Ink is over the first multiple of Otsu's level, and touches ink that is over the second.
_WEAK, _STRONG = 0.6, 1.9
# It is also over this share of the darkest ink within two pixels, which trims a stroke's halo.
_HALO = 0.4
# Ink is at least this much darker than the paper, and this many times the paper's own grain.
_FAINTEST, _GRAIN = 0.06, 8.0


def paper_model(levels: Tensor, fitting: Fitting) -> Model:
    """Fits to blocks that overlap by half, blended by sin² so that no seam shows."""
    stride = -(-fitting.block // fitting.samples)
    half = max(fitting.block // stride // 2, 1)
    side, picked = 2 * half, levels[..., ::stride, ::stride]
    height, width = picked.shape[2:]
    for axis, length in ((2, height), (3, width)):
        picked = picked.index_select(
            axis, extended_index(length, half, half + -length % half, False, picked)
        )
    windows = picked.unfold(2, side, half).unfold(3, side, half).permute(0, 2, 3, 1, 4, 5)
    values, basis = windows.flatten(4).flatten(0, 2), fitting.rows(side, levels)

    with torch.no_grad():
        luma = brightness(values, 1)
        coefficients, converged, steps = fitting.fit(luma, basis, side)
        inliers = (luma - coefficients @ basis).abs() < fitting.threshold
    taper = torch.sin((torch.arange(side).to(levels) + 0.5) * (torch.pi / side)).square()
    fitted = (fits.refit(values, basis, inliers.to(values) + 1e-6) @ basis).view(windows.shape) * (
        taper[:, None] * taper
    )
    columns = fitted.flatten(3).flatten(1, 2).mT
    blended = functional.fold(columns, picked.shape[2:], side, stride=half)[
        ..., half : half + height, half : half + width
    ]
    count = windows.shape[1] * windows.shape[2]
    return Model(
        functional.interpolate(blended, levels.shape[2:], mode="bilinear"),
        levels.new_zeros((), dtype=torch.bool),
        converged.view(-1, count).all(1),
        steps.view(-1, count).amax(1),
    )


def tones(levels: Tensor, paper: Tensor, step: int) -> Tensor:
    """`(B, 2, N)`: the brightness of the picture and of its paper, every `step` pixels."""
    parts = (brightness(image.detach()[..., ::step, ::step], 1) for image in (levels, paper))
    return torch.stack([part.flatten(1) for part in parts], 1)


def _depths(tones: Tensor, dark: Tensor) -> Tensor:
    """How far each pixel is on the way from the paper to black, or for light ink to white."""
    tone, ground = tones.unbind(1)
    return (ground - tone).div_(
        torch.where(dark, ground.clamp(min=16), (ground - 255).clamp(max=-16))
    )


class Page(NamedTuple):
    """Whether the ink is dark, and the two depths of the hysteresis. Each is `(B, 1)`."""

    dark: Tensor
    weak: Tensor
    strong: Tensor

    @classmethod
    def of(cls, tones: Tensor, ink_is: str) -> "Page":
        skew = (tones[:, 1] - tones[:, 0]).pow_(3).sum(1, keepdim=True)
        dark = skew >= 0 if ink_is == "auto" else torch.full_like(skew, ink_is == "dark") > 0
        depths = _depths(tones, dark)
        level = otsu(depths.clamp(0, 1))[:, None]
        grain = (-depths).clamp(0, 0.1).mean(1, keepdim=True) * 2.5
        # On a clean page all the ink is equally dark, and Otsu's level may be over half of that.
        inked = depths > level
        usual = (depths * inked).sum(1, keepdim=True) / inked.sum(1, keepdim=True).clamp(min=1)
        strong = (_STRONG * level).minimum(usual).maximum(_GRAIN * grain).clamp(_FAINTEST, 0.75)
        return cls(dark, _WEAK * level, strong)


def ink(levels: Tensor, paper: Tensor, page: Page) -> Tensor:
    """The mask `(B, 1, H, W)`. A stroke is kept whole if some of it is dark."""
    depths = _depths(tones(levels, paper, 1), page.dark).view(levels[:, :1].shape)
    shades = depths.clamp_(0, 1).mul_(255).byte()
    least, enough = ((255 * level).byte()[..., None, None] for level in (page.weak, page.strong))
    weak = (shades > least) & (shades > _HALO * dilated(shades, 2))
    strong = weak & (shades > enough)
    return anchored(weak[:, 0], strong[:, 0])[:, None] if checks.readable(weak) else weak


def local_paper(levels: Tensor, paper: Tensor, covered: Tensor) -> Tensor:
    """The model, moved to meet the paper round the ink. It is stiff, and would fill in off-tone."""
    bare = (~covered).to(levels)
    gap, share = (
        functional.avg_pool2d(part, 12, ceil_mode=True) for part in ((levels - paper) * bare, bare)
    )
    return paper + functional.interpolate(gap / (share + 0.01), levels.shape[2:], mode="bilinear")
