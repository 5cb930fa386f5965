"""The stages that find a scan's ink, by hysteresis on its depth. Each takes one sample."""

from typing import NamedTuple

from torch import Tensor

from gpuseg.core import checks
from gpuseg.ops.components import reconstruction
from gpuseg.ops.filters import gaussian, slopes
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.text import defaults, tones
from gpuseg.pipelines.text.page import Inking, ink_depths

# On a clean page every edge has just the usual slope, and must pass in spite of rounding.
_ROUNDING = 0.999


class Relief(NamedTuple):
    """The share of the paper's light that each pixel has lost, and the slope of that."""

    depths: Tensor
    slopes: Tensor


def measure_relief(luma: Tensor, model: Tensor | None, inking: Inking) -> Relief:
    """Below a `model` of the paper, or with None below the page's closing."""
    depths = ink_depths(luma, model, inking.writing)
    if model is None:
        depths -= inking.thresholds.bare
    depths.clamp_(0, 1)
    return Relief(depths, slopes(depths))


def weak_ink(relief: Relief, inking: Inking) -> Tensor:
    """The pixels that are deeper than the edges round them, as in Su, Lu and Tan (2010)."""
    numbers = defaults.DOCUMENT
    sigma = numbers.reach * inking.writing.stroke
    weights = relief.slopes.square().square_()
    edge_weight = gaussian(weights, sigma).add_(1e-12)
    edge_depth = gaussian(weights.mul_(relief.depths), sigma)
    is_within_edges = edge_weight.mul_(relief.depths) > edge_depth.mul_(numbers.cover)
    return is_within_edges & (relief.depths > inking.thresholds.weak)


def strong_ink(relief: Relief, weak: Tensor, inking: Inking) -> Tensor:
    """The `weak` pixels that are deep, and beside a sharp edge."""
    return weak & _is_deep_and_sharp(relief, inking, 1)


def faint_marks(relief: Relief, weak: Tensor, strong: Tensor, inking: Inking) -> Tensor:
    """Blur takes depth from thin signs such as "=" and ",". Within a line of text they need less."""
    stroke = inking.writing.stroke
    is_in_line = dilated(strong, (round(stroke), round(defaults.LINE_REACH * stroke)))
    # A wide thing, such as the end of a highlight, has lost no depth to blur.
    is_thin = weak & ~tones.opening(weak, round(defaults.DOCUMENT.closing * stroke))
    return is_thin & is_in_line & _is_deep_and_sharp(relief, inking, inking.thresholds.faint)


def _is_deep_and_sharp(relief: Relief, inking: Inking, share: Tensor | float) -> Tensor:
    is_sharp = relief.slopes >= _ROUNDING * share * inking.thresholds.edge
    radius = max(1, round(inking.writing.stroke / 2))
    return (relief.depths > share * inking.thresholds.strong) & dilated(is_sharp, radius)


def hysteresis(weak: Tensor, strong: Tensor) -> Tensor:
    """The connected pieces of `weak` that hold some of `strong`."""
    if not checks.readable(weak):
        return weak
    return reconstruction(weak[:, 0], strong[:, 0])[:, None]
