"""The preset for screenshots and slides: the quadtree's model, kept off panels and photographs."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.ops import resize
from gpuseg.ops.color import brightness
from gpuseg.ops.filters import gaussian
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.text.defaults import Spoilt

CELL = 16
# Text must stand out by this times the square of the background's roughness, in grey levels.
_ROUGH = 20.0
# With less calm background than this share round it, nothing is text.
_CROWD = 0.1
# An edge is strong above this contrast. Of the cells beside such, the one at this quantile tells of
# loss, if it is rougher than a ramp's rounding is.
_SOFT_CHROMA = 0.5
_STRONG, _CALMEST, _LOSSLESS = 40, 0.2, 1.5


def spoilage(levels: Tensor) -> Tensor:
    """`(B, 1, 1, 1)`: how rough the calmest ground beside strong edges is. Without loss, it is flat."""
    tone = _bytes(brightness(levels, 1)[:, None])
    contrast = dilated(tone, 4) - eroded(tone, 4)
    beside = _local_cells(
        (contrast > _STRONG) & (dilated(tone, 1) - eroded(tone, 1) < contrast >> 2),
        _roughness(tone, 30),
    )
    share, roughness = (x.flatten(1) for x in beside)
    counted = share > _CROWD
    ordered = (roughness / share.clamp(min=1e-3)).where(counted, torch.inf).sort(1).values
    found = ordered.gather(1, (counted.sum(1, keepdim=True) * _CALMEST).long()).nan_to_num(0, 0)
    found = found.where(found > _LOSSLESS, 0).view(-1, 1, 1, 1)
    return found.maximum(_LOSSLESS * _has_soft_chroma(levels)) if levels.shape[1] == 3 else found


def _has_soft_chroma(levels: Tensor) -> Tensor:
    """Video and JPEG keep colour at half the size, even where they leave no ringing."""
    rows = levels[:, :, ::4]
    luma = brightness(rows, 1)[:, None]
    steps = [x.diff(dim=3) for x in (luma, rows[:, ::2] - luma)]
    # A step of one pixel has twice its energy in its second difference, and a ramp far less.
    (fine, whole), (fine_color, whole_color) = (
        [x.square().sum((1, 2, 3), keepdim=True) for x in (step.diff(dim=3), step)]
        for step in steps
    )
    is_colored = whole_color > 0.01 * whole
    return is_colored & (fine_color * whole < _SOFT_CHROMA * fine * whole_color)


def _local_cells(chosen: Tensor, values: Tensor) -> tuple[Tensor, ...]:
    return tuple(
        functional.avg_pool2d(x.float(), CELL, ceil_mode=True) for x in (chosen, values * chosen)
    )


def with_chroma(levels: Tensor, share: Tensor) -> Tensor:
    """With the colours' distance from grey scaled. Compression smears colour far more than brightness."""
    if levels.shape[1] != 3 or (checks.readable(share) and (share == 1).all()):
        return levels
    return brightness(levels, 1)[:, None].lerp(levels, share)


def screen_text(
    levels: Tensor, model: Tensor, threshold: Tensor, stroke: int, spoilt: Tensor, numbers: Spoilt
) -> tuple[Tensor, Tensor]:
    """The mask `(B, 1, H, W)`, and what lies behind it. `spoilt` is true for a lossy sample.

    The background is held between the picture's opening and its closing. Those keep every step
    edge and every area wider than `stroke`, so only thin things can differ from it.
    """
    pixels, radius = _bytes(levels), stroke // 2
    low, high = dilated(eroded(pixels, radius), radius), eroded(dilated(pixels, radius), radius)
    behind = _bytes(model).clamp(low, high)
    residual = (pixels.maximum(behind) - pixels.minimum(behind)).amax(1, keepdim=True)
    # An anti-aliased pixel is text if the ink covers half of it.
    peak = dilated(residual, 2)
    mask = (residual >= threshold) & (residual >= peak - (peak >> 1))
    is_lossy = not checks.readable(spoilt) or bool(spoilt.any())
    if is_lossy:
        mask &= ~spoilt | (residual >= numbers.ringing * dilated(peak, 4))
    clear = ~dilated(mask, 2)
    share = _local_mean(clear)
    # Round real text the background is calm. In a photograph it is not, or there is none of it.
    rough = _roughness(pixels[:, pixels.shape[1] // 2, None], 6)
    needed = _ROUGH * (_local_mean(rough * clear) / (share + 1e-3)) ** 2
    if is_lossy:
        # Ringing is rough too, but finer than this band; and the model's own error is coarser.
        rest = resize.halve(
            brightness((levels - model).detach(), 1)[:, None].clamp_(-24, 24) * clear
        )
        weights = resize.halve(clear.to(rest))
        fine, coarse = (gaussian(rest, x) / (gaussian(weights, x) + 0.01) for x in (0.6, 1.6))
        misfit = _local_mean((fine - coarse).abs_() * weights, CELL // 2)
        softer = numbers.misfit * (misfit / (share + 1e-3)) ** 2
        needed = needed.minimum(softer).where(spoilt, needed)
    stands_out = peak > _enlarged(needed + 255 * (1 - share / _CROWD).clamp(min=0), mask)
    # A solid bar four strokes long is a panel's margin.
    for bar in ((2, 2 * stroke), (2 * stroke, 2)):
        mask &= ~dilated(eroded(mask, bar), bar)
    return mask & stands_out, model.clamp(low, high)


def _roughness(tone: Tensor, most: int) -> Tensor:
    """The size of the Laplacian, clipped so that a few panel edges count for little."""
    rough = torch.zeros_like(tone)
    middle = tone[..., 1:-1, 1:-1].short()
    around = (
        tone[..., :-2, 1:-1].short()
        + tone[..., 2:, 1:-1]
        + tone[..., 1:-1, :-2]
        + tone[..., 1:-1, 2:]
    )
    rough[..., 1:-1, 1:-1] = around.sub_(middle, alpha=4).abs_().clamp_(max=most)
    return rough


def _enlarged(needed: Tensor, mask: Tensor) -> Tensor:
    """From cells to pixels."""
    # At a photograph's rim the mean takes in the calm panel outside, so its middle must speak for it.
    needed = dilated(needed, 1)
    needed = functional.interpolate(needed.clamp(max=255), scale_factor=4, mode="bilinear").byte()
    needed = needed.repeat_interleave(CELL // 4, 3).repeat_interleave(CELL // 4, 2)
    return needed[..., : mask.shape[2], : mask.shape[3]]


def _bytes(levels: Tensor) -> Tensor:
    return (levels.detach() + 0.5).clamp_(0, 255).byte()


def _local_mean(values: Tensor, side: int = CELL) -> Tensor:
    """Over 3×3 cells."""
    cells = functional.avg_pool2d(values.float(), side, ceil_mode=True)
    return functional.avg_pool2d(functional.pad(cells, (1, 1, 1, 1), mode="replicate"), 3, 1)
