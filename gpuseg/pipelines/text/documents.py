"""The stages that find a scan's ink, by hysteresis on its depth. Each takes one sample."""

from typing import NamedTuple

import torch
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
        depths = depths - inking.thresholds.bare
    depths.clamp_(0, 1)
    return Relief(depths, slopes(depths))


def weak_ink(relief: Relief, inking: Inking) -> Tensor:
    """The pixels that are deeper than the edges round them, as in Su, Lu and Tan (2010)."""
    numbers = defaults.DOCUMENT
    weights = relief.slopes.square().square_()
    both = torch.cat([weights * relief.depths, weights])
    edge_depth, edge_weight = gaussian(both, numbers.reach * inking.writing.stroke).split(1)
    is_within_edges = relief.depths * (edge_weight + 1e-12) > numbers.cover * edge_depth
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
