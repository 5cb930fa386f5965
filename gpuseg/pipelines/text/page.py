"""What holds for a whole scanned page, so that its tiles agree.

A depth is the share of the paper's light that is lost. Each function takes one sample, and a `luma`
has dark ink on light paper.
"""

from typing import NamedTuple

from torch import Tensor

from gpuseg.core import checks
from gpuseg.ops import nodata
from gpuseg.ops.filters import gaussian, slopes
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.ops.selection import ranked
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.text import defaults, polarity, tones
from gpuseg.pipelines.text.polarity import Ink


class Writing(NamedTuple):
    """How a page is written.

    Attributes:
        stroke: The usual width of a stroke.
        usual_depth: The usual depth of ink.
        darkest_paper: No paper counts as darker, or the grain of a black border would be ink.
    """

    stroke: float
    usual_depth: Tensor
    darkest_paper: Tensor


class Thresholds(NamedTuple):
    """What tells ink from paper.

    Attributes:
        bare: The depth of bare paper.
        weak: The lower depth of the hysteresis. `strong` is the higher.
        edge: The slope of a sharp edge.
        faint: The share of `strong` and of `edge` that a mark needs within a line of text.
    """

    bare: Tensor
    weak: Tensor
    strong: Tensor
    edge: Tensor
    faint: Tensor


class Inking(NamedTuple):
    """The statistics of the ink of one polarity."""

    writing: Writing
    thresholds: Thresholds


class Page(NamedTuple):
    """The statistics of one page: its usual polarity, the ink of that, and the ink in its panels.

    `panels` is None if there are none to search for.
    """

    usual: polarity.Usual
    body: Inking
    panels: Inking | None


class _OtsuSplit(NamedTuple):
    level: Tensor
    mean_above: Tensor


def measure_page(levels: Tensor, valid: Tensor | None, ink: Ink, *, is_whole: bool) -> Page:
    """Letters in panels have a weight and a contrast of their own, so they are measured apart.

    Unless `levels` `is_whole`, the rest of the page may have panels where it has none.
    """
    usual = polarity.measure_usual(levels, valid, ink)
    found = polarity.find_polarity(levels, usual, has_panels=ink == "auto")
    luma = found.dark_on_light(levels)
    if found.panels is None:
        body = _measure_inking(luma, valid)
        return Page(usual, body, None if is_whole or ink != "auto" else body)
    body = _measure_inking(luma, _within(valid, ~found.panels.mask))
    return Page(usual, body, _measure_inking(luma, _within(valid, found.panels.mask)))


def _within(valid: Tensor | None, part: Tensor) -> Tensor | None:
    """The valid pixels of that part, or all if it has none to sample."""
    both = part if valid is None else part & valid
    return both if both[tones.EVERY_OTHER].any() else valid


def _measure_inking(luma: Tensor, valid: Tensor | None) -> Inking:
    """First the writing from rough depths, and then the thresholds from the depths that it gives."""
    writing = _measure_writing(luma, valid)
    depths = ink_depths(luma, None, writing)
    return Inking(writing, _choose_thresholds(depths, writing.stroke, valid))


def ink_depths(luma: Tensor, model: Tensor | None, writing: Writing) -> Tensor:
    """Below a `model` of the paper; or below the page's closing, which follows stains and borders."""
    numbers = defaults.DOCUMENT
    soft = gaussian(luma, numbers.blur * writing.stroke)
    rounded = tones.as_bytes(soft)
    radius = max(defaults.LEAST_CLOSING_RADIUS, round(numbers.closing * writing.stroke))
    narrow = tones.closing_past_rim(rounded, radius)
    wide = tones.closing_past_rim(narrow, defaults.WIDEST_RADIUS)
    if model is None:
        paper = wide.where(_bold_letters(rounded, narrow, wide, writing), narrow).to(soft)
    else:
        paper = model.minimum(wide)
    return (paper - soft).div_(paper.maximum(writing.darkest_paper))


def _bold_letters(luma: Tensor, narrow: Tensor, wide: Tensor, writing: Writing) -> Tensor:
    """What only the `wide` closing removes, if it is as dark as ink.

    A highlight has darker writing in it, and a bold letter has none.
    """
    as_ink = defaults.BOLD_DEPTH * writing.usual_depth * wide
    as_darkest = defaults.BOLD_SOLIDITY * (wide - eroded(luma, defaults.SURROUNDINGS_RADIUS))
    return dilated(wide - narrow > as_ink.maximum(as_darkest), defaults.BOLD_MARGIN)


def _measure_writing(luma: Tensor, valid: Tensor | None) -> Writing:
    luma = tones.as_bytes(gaussian(luma, defaults.FIRST_BLUR))
    lost_light = (tones.closing_past_rim(luma, defaults.WIDEST_RADIUS) - luma).float()
    paper = lost_light + luma
    darkest_paper = defaults.DARKEST_PAPER_SHARE * _pixel_sample(paper, valid).mean()
    darkest_paper = darkest_paper.clamp(min=defaults.DARKEST_PAPER)
    depths = lost_light / paper.maximum(darkest_paper)
    depths = (depths - _bare_depth(_pixel_sample(depths, valid))).clamp_(0, 1)

    split = _otsu_split(_pixel_sample(depths, valid))
    stroke = _stroke_width(depths, split.level, valid)
    stroke = min(max(stroke, defaults.THINNEST_STROKE), defaults.WIDEST_RADIUS / 2)
    return Writing(stroke, split.mean_above, darkest_paper)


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


def _choose_thresholds(depths: Tensor, stroke: float, valid: Tensor | None) -> Thresholds:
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
    depths = depths - bare
    doubled_slopes = 2 * _pixel_sample(slopes(depths.clamp(0, 1)), valid)
    usual_slope = _otsu_split(doubled_slopes.clamp(max=1)).mean_above / 2

    clutter = _clutter(depths, strong, stroke, valid)
    faint = (defaults.FAINT_OVER_CLUTTER * clutter / strong).clamp(defaults.FAINTEST_MARK, 1)
    return Thresholds(bare, numbers.weak * split.level, strong, numbers.sharp * usual_slope, faint)


def _clutter(depths: Tensor, strong: Tensor, stroke: float, valid: Tensor | None) -> Tensor:
    """The depth that stains and bleed-through reach, away from the ink."""
    is_near_ink = dilated(depths > strong, round(stroke))
    sample = _pixel_sample(depths, valid)[0, ::3] * ~_pixel_sample(is_near_ink, valid)[0, ::3]
    return ranked(sample, int(defaults.CLUTTER_QUANTILE * len(sample)))


def _pixel_sample(image: Tensor, valid: Tensor | None) -> Tensor:
    """A quarter of the valid pixels, `(1, N)`."""
    return nodata.only_valid(
        image[tones.EVERY_OTHER].flatten(2), nodata.part(valid, tones.EVERY_OTHER)
    )[0]


def _bare_depth(sample: Tensor) -> Tensor:
    """A closing lies above the paper's grain, so bare paper has some depth."""
    few = sample[0, ::3]
    return ranked(few, (len(few) - 1) // 2)


def _otsu_split(values: Tensor) -> _OtsuSplit:
    level = otsu(values)[0]
    is_above = values > level
    return _OtsuSplit(level, (values * is_above).sum() / is_above.sum().clamp(min=1))
