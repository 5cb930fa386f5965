"""The stages for screenshots and slides: the quadtree's model, held off panels and photographs."""

import functools
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from gpuseg.methods.decomposition import blocks, quadtree
from gpuseg.methods.decomposition.fitting import Fitting, SmoothModel
from gpuseg.ops import resize
from gpuseg.ops.color import brightness
from gpuseg.ops.filters import gaussian
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.text import cells, defaults, tones
from gpuseg.pipelines.text.bounds import Bounds, by_width, by_width_of_boxes

# Cells are enlarged by this factor smoothly, and the rest of the way by repeating them.
_SMOOTH_ENLARGEMENT = 4


class Residual(NamedTuple):
    """How a picture differs from its model, in bytes.

    Attributes:
        pixels: The picture.
        bounds: Those of its background.
        size: The distance from that background, in the channel where it is largest.
        peak: The largest such distance nearby.
    """

    pixels: Tensor
    bounds: Bounds
    size: Tensor
    peak: Tensor


class Surroundings(NamedTuple):
    """The pixels that are `clear` of text, their `share` of each cell, and the contrast text needs."""

    clear: Tensor
    share: Tensor
    needed_contrast: Tensor


def fit_background(levels: Tensor, fitting: Fitting, inlier_share: float) -> SmoothModel:
    """The quadtree's model, with its few-colour shortcut widened to anti-aliased text."""
    height, width = levels.shape[2:]
    padded = blocks.padded(levels, (fitting.block, fitting.block))
    prevailing = _prevailing_tones(padded.detach(), fitting.block)
    revise = functools.partial(_allow_antialiasing, prevailing, fitting.block)
    model = quadtree.smooth_model(padded, fitting, revise, inlier_share)
    return model.cropped(height, width)


def _prevailing_tones(levels: Tensor, side: int) -> Tensor:
    """The commonest tone in each block together with its eight neighbours."""
    stride = defaults.PREVAILING_STRIDE
    samples = blocks.tiles(levels, (side, side))[..., ::stride, ::stride]
    counts = quadtree.Histogram.of(brightness(samples, 3).flatten(3)).counts
    return functional.avg_pool2d(counts.permute(0, 3, 1, 2), 3, 1, 1).argmax(1)


def _allow_antialiasing(
    prevailing: Tensor,
    largest_side: int,
    few_colors: quadtree.FewColors,
    histogram: quadtree.Histogram,
    level: quadtree.Level,
) -> quadtree.FewColors:
    """Anti-aliased text has many tones, but that of its background still prevails."""
    count = few_colors.background_count
    has_prevailing_tone = count > defaults.PREVAILING_SHARE * histogram.tones.shape[1]

    sample, row, column = level.positions
    if level.side < largest_side:
        row = row // (largest_side // level.side)
        column = column // (largest_side // level.side)
    # A bold letter may fill most of a block, but not of its surroundings.
    neighbor_tone = prevailing[sample, row, column]
    neighbor_count = histogram.counts.gather(1, neighbor_tone[:, None])[:, 0]
    is_present = neighbor_count > defaults.NEIGHBOR_TONE_SHARE * count
    return few_colors._replace(
        found=few_colors.found | has_prevailing_tone,
        background_tone=neighbor_tone.where(is_present, few_colors.background_tone),
    )


def thin_residual(levels: Tensor, model: Tensor, stroke: int, numbers: defaults.Screen) -> Residual:
    """The residual of a background that is held within its bounds, so only thin things can differ."""
    pixels = tones.as_bytes(levels)
    bounds = by_width_of_boxes(pixels, stroke) if numbers.has_boxes else by_width(pixels, stroke)
    background = tones.as_bytes(model).clamp(*bounds)
    size = remove_misfit(_distance(pixels, background), pixels, background, numbers.most_misfit)
    return Residual(pixels, bounds, size, dilated(size, defaults.PEAK_RADIUS))


def remove_misfit(size: Tensor, pixels: Tensor, background: Tensor, most: int) -> Tensor:
    """Where the background varies, the model may miss it by as much. Only thin things count there."""
    radius = defaults.THIN_RADIUS
    closer = background.clamp(tones.opening(pixels, radius), tones.closing(pixels, radius))
    thin_size = _distance(pixels, closer)
    variation = tones.local_range(background, defaults.CELL).amax(1, keepdim=True)
    return size.where(size - thin_size > variation.clamp_(max=most), thin_size)


def _distance(first: Tensor, second: Tensor) -> Tensor:
    """Between bytes, in the channel where it is largest."""
    return (first.maximum(second) - first.minimum(second)).amax(1, keepdim=True)


def threshold_residual(residual: Residual, threshold: Tensor, cover: float) -> Tensor:
    """The mask of candidates. An anti-aliased pixel is text if the ink covers about half of it."""
    return (residual.size >= threshold) & (residual.size >= cover * residual.peak)


def remove_ringing(mask: Tensor, residual: Residual, is_lossy: Tensor) -> Tensor:
    """In lossy samples, drop what is faint beside something much stronger."""
    strongest = dilated(residual.peak, defaults.RINGING_RADIUS)
    return mask & (~is_lossy | (residual.size >= defaults.LOSSY.ringing * strongest))


def measure_surroundings(mask: Tensor, residual: Residual) -> Surroundings:
    """Round real text the background is calm. In a photograph it is not, or there is none of it."""
    clear = ~dilated(mask, defaults.CLEAR_RADIUS)
    share = cells.local_mean(clear, defaults.CELL)
    middle_channel = residual.pixels[:, residual.pixels.shape[1] // 2, None]
    roughness = tones.roughness(middle_channel, defaults.ROUGHNESS_CLIP)
    mean_roughness = cells.local_mean(roughness * clear, defaults.CELL) / (share + 1e-3)
    return Surroundings(clear, share, defaults.ROUGHNESS_WEIGHT * mean_roughness**2)


def discount_ringing(
    surroundings: Surroundings, levels: Tensor, model: Tensor, is_lossy: Tensor
) -> Surroundings:
    """Ringing is rough too, so lossy samples are also judged by the model's misfit in one band.

    Ringing is finer than that band, and the model's own error is coarser.
    """
    clear, share, needed = surroundings
    misfit = tones.luma((levels - model).detach())
    misfit = resize.halve(misfit.clamp_(-defaults.MISFIT_CLIP, defaults.MISFIT_CLIP) * clear)
    weights = resize.halve(clear.to(misfit))

    def blurred(sigma: float) -> Tensor:
        return gaussian(misfit, sigma) / (gaussian(weights, sigma) + 0.01)

    band = blurred(defaults.MISFIT_FINE) - blurred(defaults.MISFIT_COARSE)
    mean_misfit = cells.local_mean(band.abs_() * weights, defaults.CELL // 2) / (share + 1e-3)
    by_misfit = defaults.LOSSY.misfit * mean_misfit**2
    return surroundings._replace(needed_contrast=needed.minimum(by_misfit).where(is_lossy, needed))


def remove_panel_margins(mask: Tensor, stroke: int) -> Tensor:
    """A long solid bar is the margin of a panel, and not a letter."""
    along = defaults.BAR_STROKES * stroke
    mask = mask & ~tones.opening(mask, (defaults.BAR_RADIUS, along))
    return mask & ~tones.opening(mask, (along, defaults.BAR_RADIUS))


def remove_photographs(mask: Tensor, residual: Residual, surroundings: Surroundings) -> Tensor:
    """Drop what does not stand out from its surroundings."""
    crowding = (1 - surroundings.share / defaults.LEAST_CLEAR_SHARE).clamp(min=0)
    needed = surroundings.needed_contrast + 255 * crowding
    # At a photograph's rim a cell's mean takes in the calm panel outside, so its neighbours count.
    needed = dilated(needed, 1).clamp(max=255)
    finer = resize.linear(needed, [_SMOOTH_ENLARGEMENT * side for side in needed.shape[2:]]).byte()
    repeats = defaults.CELL // _SMOOTH_ENLARGEMENT
    return mask & (residual.peak > cells.repeated(finer, repeats, mask.shape[2:]))
