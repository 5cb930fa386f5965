"""The preset for screenshots and slides: the quadtree's model, kept off panels and photographs."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.morphology import dilated, eroded

CELL = 16
# Text must stand out by this times the square of the background's roughness, in grey levels.
_ROUGH = 20.0
# With less calm background than this share round it, nothing is text.
_CROWD = 0.1


def screen_text(
    levels: Tensor, model: Tensor, threshold: float, stroke: int
) -> tuple[Tensor, Tensor]:
    """The mask `(B, 1, H, W)`, and what lies behind it.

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
    stands_out = peak > _least_contrast(pixels[:, pixels.shape[1] // 2, None], mask)
    # A solid bar four strokes long is a panel's margin.
    for bar in ((2, 2 * stroke), (2 * stroke, 2)):
        mask &= ~dilated(eroded(mask, bar), bar)
    return mask & stands_out, model.clamp(low, high)


def _least_contrast(tone: Tensor, mask: Tensor) -> Tensor:
    """Round real text the background is calm. In a photograph it is not, or there is none of it."""
    clear, rough = ~dilated(mask, 2), torch.zeros_like(tone)
    middle = tone[..., 1:-1, 1:-1].short()
    around = (
        tone[..., :-2, 1:-1].short()
        + tone[..., 2:, 1:-1]
        + tone[..., 1:-1, :-2]
        + tone[..., 1:-1, 2:]
    )
    # Clipped, so that a few panel edges count for little.
    rough[..., 1:-1, 1:-1] = around.sub_(middle, alpha=4).abs_().clamp_(max=6)
    share, roughness = _local_mean(clear), _local_mean(rough * clear)
    needed = _ROUGH * (roughness / (share + 1e-3)) ** 2 + 255 * (1 - share / _CROWD).clamp(min=0)
    # At a photograph's rim the mean takes in the calm panel outside, so its middle must speak for it.
    needed = dilated(needed, 1)
    needed = functional.interpolate(needed.clamp(max=255), scale_factor=4, mode="bilinear").byte()
    needed = needed.repeat_interleave(CELL // 4, 3).repeat_interleave(CELL // 4, 2)
    return needed[..., : mask.shape[2], : mask.shape[3]]


def _bytes(levels: Tensor) -> Tensor:
    return (levels.detach() + 0.5).clamp_(0, 255).byte()


def _local_mean(values: Tensor) -> Tensor:
    """Over 3×3 cells."""
    cells = functional.avg_pool2d(values.float(), CELL, ceil_mode=True)
    return functional.avg_pool2d(functional.pad(cells, (1, 1, 1, 1), mode="replicate"), 3, 1)
