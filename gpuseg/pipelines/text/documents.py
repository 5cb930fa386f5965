"""The preset for scans: a robust background on overlapping blocks, and ink by hysteresis."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.methods.decomposition import fits
from gpuseg.methods.decomposition.quadtree import Fitting, Model
from gpuseg.ops import nodata, resize
from gpuseg.ops.color import brightness
from gpuseg.ops.components import reconstruction
from gpuseg.ops.convolution import extended_index
from gpuseg.ops.filters import gaussian, slopes
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.text.defaults import DOCUMENT, Document
from gpuseg.runtime.deterministic import median

# Ink is at least this much darker than the paper, and this many times the paper's own grain.
_FAINTEST, _GRAIN = 0.06, 6.0
# The radius of a pixel's surroundings, and that within which a wide thing can still be a letter.
_SURVEY, _WIDEST = 24, 44
# Such a letter is as deep as these shares of the usual ink, and of the darkest near it.
_BOLD, _SOLID = 0.9, 0.72
_USUAL_STROKE, _DARKEST_PAPER = 4.0, 0.35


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
        resize.linear(blended, levels.shape[2:]),
        levels.new_zeros((), dtype=torch.bool),
        converged.view(-1, count).all(1),
        steps.view(-1, count).amax(1),
    )


class Page(NamedTuple):
    """What holds for a whole page, so that its tiles agree. Depths are shares of the paper's light.

    Attributes:
        dark: Whether the ink is darker than the paper.
        stroke: The usual width of a stroke.
        usual: The usual depth of ink.
        darkest: No paper counts as darker, or the grain of a black border would be ink.
        levels: The depth of bare paper, the two depths of the hysteresis, and the slope of an edge.
    """

    dark: Tensor
    stroke: float
    usual: Tensor
    darkest: Tensor
    levels: tuple[Tensor, ...] = ()

    @classmethod
    def of(
        cls, levels: Tensor, valid: Tensor | None, ink_is: str, numbers: Document = DOCUMENT
    ) -> "Page":
        """For one sample."""
        tone = _bytes(gaussian(brightness(levels.detach(), 1)[:, None], 0.7))
        dark = (
            _has_dark_ink(tone, valid)
            if ink_is == "auto"
            else tone.new_full((), ink_is == "dark") > 0
        )
        tone = tone.where(dark, 255 - tone)
        gap = (_closed(tone, _WIDEST) - tone).float()
        paper = gap + tone
        darkest = (_DARKEST_PAPER * _some(paper, valid).mean()).clamp(min=16)
        depths = gap / paper.maximum(darkest)
        depths = (depths - _bare(_some(depths, valid))).clamp_(0, 1)
        level, usual = _split(_some(depths, valid))
        stroke = _USUAL_STROKE
        if checks.readable(depths):
            marked = nodata.zeroed((depths > level) & (2 * depths > dilated(depths, 3)), valid)
            rim = sum(int(marked.diff(dim=axis).count_nonzero()) for axis in (2, 3))
            stroke = round(2.5 * int(marked.count_nonzero()) / rim, 1) if rim else stroke
        page = cls(dark, min(max(stroke, 2.0), _WIDEST / 2), usual, darkest)

        depths = page.depths(levels, None, numbers)
        found = _some(depths, valid)
        bare = _bare(found)
        level, usual = _split((found - bare).clamp(0, 1))
        grain = 2.5 * (bare - found).clamp(min=0).sum() / (found != 0).sum().clamp(min=1)
        strong = (numbers.deep * usual).maximum(_GRAIN * grain).clamp(_FAINTEST, 0.75)
        edge = _split(_some(2 * slopes((depths - bare).clamp_(0, 1)), valid).clamp(max=1))[1] / 2
        return page._replace(levels=(bare, numbers.weak * level, strong, numbers.sharp * edge))

    def depths(self, levels: Tensor, model: Tensor | None, numbers: Document) -> Tensor:
        """Below the page's closing, which follows stains and every step of a border; or below a `model`."""

        def toned(image: Tensor) -> Tensor:
            tone = brightness(image.detach(), 1)[:, None]
            return tone.where(self.dark, 255 - tone)

        soft = gaussian(toned(levels), numbers.blur * self.stroke)
        tone = _bytes(soft)
        near = _closed(tone, max(4, round(numbers.closing * self.stroke)))
        far = _closed(near, _WIDEST)
        if model is None:
            # A highlight has darker writing in it, and a bold letter has none.
            least = (_BOLD * self.usual * far).maximum(_SOLID * (far - eroded(tone, _SURVEY)))
            paper = far.where(dilated(far - near > least, 2), near).to(soft)
        else:
            paper = toned(model).minimum(far)
        return (paper - soft).div_(paper.maximum(self.darkest))


def _has_dark_ink(tone: Tensor, valid: Tensor | None) -> Tensor:
    """By the skew of the fine detail, in which a border's two sides cancel. In doubt it is dark."""
    small = resize.halve(tone.float())
    wide = functional.pad(small, (_SURVEY,) * 4, mode="replicate")
    detail = small - gaussian(wide, _SURVEY / 4)[..., _SURVEY:-_SURVEY, _SURVEY:-_SURVEY]
    cubes = (
        nodata.zeroed(detail.clamp_(-60, 60), None if valid is None else valid[..., ::2, ::2]) ** 3
    )
    return cubes.sum() <= 0.15 * cubes.abs().sum()


def _bytes(levels: Tensor) -> Tensor:
    return (levels + 0.5).clamp_(0, 255).byte()


def _closed(tone: Tensor, radius: int) -> Tensor:
    """What touches the rim is taken to go on past it, so that a border of any width is kept."""
    wide = functional.pad(tone, (radius,) * 4, mode="replicate")
    return eroded(dilated(wide, radius), radius)[..., radius:-radius, radius:-radius]


def _some(image: Tensor, valid: Tensor | None) -> Tensor:
    """A quarter of the valid pixels, `(1, N)`."""
    known = None if valid is None else valid[..., ::2, ::2]
    return nodata.only_valid(image[..., ::2, ::2].flatten(2), known)[0]


def _bare(depths: Tensor) -> Tensor:
    """A closing lies above the paper's grain, so bare paper has some depth."""
    return median(depths[0, ::3], 0)


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    """Otsu's level, and the mean of what is above it."""
    level = otsu(values)[0]
    return level, (values * (values > level)).sum() / (values > level).sum().clamp(min=1)


def ink(levels: Tensor, model: Tensor | None, page: Page, numbers: Document = DOCUMENT) -> Tensor:
    """The mask `(1, 1, H, W)`. A stroke ends on its own edges, and is kept if some of it is dark and sharp.

    The local level is that of Su, Lu and Tan (2010).
    """
    bare, least, enough, edge = page.levels
    depths = (page.depths(levels, model, numbers) - (bare if model is None else 0)).clamp_(0, 1)
    slope = slopes(depths)
    weights = slope.square().square_()
    on_edges, mass = gaussian(
        torch.cat([weights * depths, weights]), numbers.reach * page.stroke
    ).split(1)
    weak = (depths * (mass + 1e-12) > numbers.cover * on_edges) & (depths > least)
    strong = (
        weak & (depths > enough) & dilated(slope >= 0.999 * edge, max(1, round(page.stroke / 2)))
    )
    return reconstruction(weak[:, 0], strong[:, 0])[:, None] if checks.readable(weak) else weak


def local_paper(levels: Tensor, paper: Tensor, covered: Tensor) -> Tensor:
    """The model, moved to meet the paper round the ink. It is stiff, and would fill in off-tone."""
    bare = (~covered).to(levels)
    gap, share = (
        functional.avg_pool2d(part, 12, ceil_mode=True) for part in ((levels - paper) * bare, bare)
    )
    return paper + resize.linear(gap / (share + 0.01), levels.shape[2:])
