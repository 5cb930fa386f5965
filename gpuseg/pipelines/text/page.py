"""What holds for a whole scanned page, so that its tiles agree.

A depth is the share of the paper's light that is lost. Each function takes one sample.
"""

from typing import Literal, NamedTuple, TypeAlias

from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.ops import nodata, resize
from gpuseg.ops.filters import gaussian, slopes
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.text import defaults, tones
from gpuseg.runtime.deterministic import median

Ink: TypeAlias = Literal["auto", "dark", "light"]

_EVERY_OTHER = (..., slice(None, None, 2), slice(None, None, 2))


class Writing(NamedTuple):
    """How a page is written.

    Attributes:
        is_dark: Whether the ink is darker than the paper.
        stroke: The usual width of a stroke.
        usual_depth: The usual depth of ink.
        darkest_paper: No paper counts as darker, or the grain of a black border would be ink.
    """

    is_dark: Tensor
    stroke: float
    usual_depth: Tensor
    darkest_paper: Tensor


class Thresholds(NamedTuple):
    """The depth of bare paper, the two depths of the hysteresis, and the slope of a sharp edge."""

    bare: Tensor
    weak: Tensor
    strong: Tensor
    edge: Tensor


class Page(NamedTuple):
    """The statistics of one page."""

    writing: Writing
    thresholds: Thresholds


class _OtsuSplit(NamedTuple):
    level: Tensor
    mean_above: Tensor


def measure_page(levels: Tensor, valid: Tensor | None, ink: Ink) -> Page:
    """First the writing from rough depths, and then the thresholds from the depths that it gives."""
    writing = _measure_writing(levels, valid, ink)
    return Page(writing, _choose_thresholds(ink_depths(levels, None, writing), valid))


def ink_depths(levels: Tensor, model: Tensor | None, writing: Writing) -> Tensor:
    """Below a `model` of the paper; or below the page's closing, which follows stains and borders."""
    numbers = defaults.DOCUMENT
    soft = gaussian(_dark_on_light(levels, writing), numbers.blur * writing.stroke)
    rounded = tones.as_bytes(soft)
    radius = max(defaults.LEAST_CLOSING_RADIUS, round(numbers.closing * writing.stroke))
    narrow = _closing(rounded, radius)
    wide = _closing(narrow, defaults.WIDEST_RADIUS)
    if model is None:
        paper = wide.where(_bold_letters(rounded, narrow, wide, writing), narrow).to(soft)
    else:
        paper = _dark_on_light(model, writing).minimum(wide)
    return (paper - soft).div_(paper.maximum(writing.darkest_paper))


def _bold_letters(luma: Tensor, narrow: Tensor, wide: Tensor, writing: Writing) -> Tensor:
    """What only the `wide` closing removes, if it is as dark as ink.

    A highlight has darker writing in it, and a bold letter has none.
    """
    as_ink = defaults.BOLD_DEPTH * writing.usual_depth * wide
    as_darkest = defaults.BOLD_SOLIDITY * (wide - eroded(luma, defaults.SURROUNDINGS_RADIUS))
    return dilated(wide - narrow > as_ink.maximum(as_darkest), defaults.BOLD_MARGIN)


def _dark_on_light(image: Tensor, writing: Writing) -> Tensor:
    luma = tones.luma(image.detach())
    return luma.where(writing.is_dark, 255 - luma)


def _measure_writing(levels: Tensor, valid: Tensor | None, ink: Ink) -> Writing:
    luma = tones.as_bytes(gaussian(tones.luma(levels.detach()), defaults.FIRST_BLUR))
    is_dark = _has_dark_ink(luma, valid, ink)
    luma = luma.where(is_dark, 255 - luma)

    lost_light = (_closing(luma, defaults.WIDEST_RADIUS) - luma).float()
    paper = lost_light + luma
    darkest_paper = defaults.DARKEST_PAPER_SHARE * _pixel_sample(paper, valid).mean()
    darkest_paper = darkest_paper.clamp(min=defaults.DARKEST_PAPER)
    depths = lost_light / paper.maximum(darkest_paper)
    depths = (depths - _bare_depth(_pixel_sample(depths, valid))).clamp_(0, 1)

    split = _otsu_split(_pixel_sample(depths, valid))
    stroke = _stroke_width(depths, split.level, valid)
    stroke = min(max(stroke, defaults.THINNEST_STROKE), defaults.WIDEST_RADIUS / 2)
    return Writing(is_dark, stroke, split.mean_above, darkest_paper)


def _has_dark_ink(luma: Tensor, valid: Tensor | None, ink: Ink) -> Tensor:
    """By the skew of the fine detail, in which a border's two edges cancel. In doubt it is dark."""
    if ink != "auto":
        return luma.new_full((), ink == "dark") > 0
    radius = defaults.SURROUNDINGS_RADIUS
    small = resize.halve(luma.float())
    padded = functional.pad(small, (radius,) * 4, mode="replicate")
    detail = small - gaussian(padded, radius / 4)[..., radius:-radius, radius:-radius]
    detail.clamp_(-defaults.POLARITY_CLIP, defaults.POLARITY_CLIP)
    cubes = nodata.zeroed(detail, nodata.part(valid, _EVERY_OTHER)) ** 3
    return cubes.sum() <= defaults.LIGHT_INK_SKEW * cubes.abs().sum()


def _stroke_width(depths: Tensor, level: Tensor, valid: Tensor | None) -> float:
    """From the ratio of the ink's area to its outline."""
    if not checks.readable(depths):
        return defaults.USUAL_STROKE
    over_half_peak = 2 * depths > dilated(depths, defaults.STROKE_PEAK_RADIUS)
    ink = nodata.zeroed((depths > level) & over_half_peak, valid)
    outline = sum(int(ink.diff(dim=axis).count_nonzero()) for axis in (2, 3))
    if outline == 0:
        return defaults.USUAL_STROKE
    return round(defaults.STROKE_PER_AREA * int(ink.count_nonzero()) / outline, 1)


def _choose_thresholds(depths: Tensor, valid: Tensor | None) -> Thresholds:
    numbers = defaults.DOCUMENT
    sample = _pixel_sample(depths, valid)
    bare = _bare_depth(sample)
    split = _otsu_split((sample - bare).clamp(0, 1))

    # Only pixels lighter than bare paper are sure to hold no ink.
    deviation = (bare - sample).clamp(min=0).sum()
    grain = defaults.GRAIN_PER_DEVIATION * deviation / (sample != 0).sum().clamp(min=1)
    strong = (numbers.deep * split.mean_above).maximum(defaults.STRONG_OVER_GRAIN * grain)
    strong = strong.clamp(defaults.LEAST_STRONG_DEPTH, defaults.MOST_STRONG_DEPTH)

    # A slope is at most ½, and Otsu's histogram spans 0–1.
    doubled_slopes = _pixel_sample(2 * slopes((depths - bare).clamp_(0, 1)), valid)
    usual_slope = _otsu_split(doubled_slopes.clamp(max=1)).mean_above / 2
    return Thresholds(bare, numbers.weak * split.level, strong, numbers.sharp * usual_slope)


def _closing(luma: Tensor, radius: int) -> Tensor:
    """What touches the rim is taken to go on past it, so that a border of any width remains."""
    padded = functional.pad(luma, (radius,) * 4, mode="replicate")
    return tones.closing(padded, radius)[..., radius:-radius, radius:-radius]


def _pixel_sample(image: Tensor, valid: Tensor | None) -> Tensor:
    """A quarter of the valid pixels, `(1, N)`."""
    return nodata.only_valid(image[_EVERY_OTHER].flatten(2), nodata.part(valid, _EVERY_OTHER))[0]


def _bare_depth(sample: Tensor) -> Tensor:
    """A closing lies above the paper's grain, so bare paper has some depth."""
    return median(sample[0, ::3], 0)


def _otsu_split(values: Tensor) -> _OtsuSplit:
    level = otsu(values)[0]
    is_above = values > level
    return _OtsuSplit(level, (values * is_above).sum() / is_above.sum().clamp(min=1))
