"""Pictures as whole grey levels, on which morphology is fastest."""

import torch
from torch import Tensor

from gpuseg.ops.color import brightness
from gpuseg.ops.morphology import dilated, eroded


def luma(image: Tensor) -> Tensor:
    """The brightness, `(B, 1, H, W)`."""
    return brightness(image, 1)[:, None]


def as_bytes(levels: Tensor) -> Tensor:
    """Grey levels, rounded."""
    return (levels.detach() + 0.5).clamp_(0, 255).byte()


def opening(tones: Tensor, radius: int | tuple[int, int]) -> Tensor:
    """Without the bright things that a square of that radius does not fit in."""
    return dilated(eroded(tones, radius), radius)


def closing(tones: Tensor, radius: int) -> Tensor:
    """Without the dark things that a square of that radius does not fit in."""
    return eroded(dilated(tones, radius), radius)


def local_range(tones: Tensor, radius: int) -> Tensor:
    """The morphological gradient."""
    return dilated(tones, radius) - eroded(tones, radius)


def roughness(tones: Tensor, clip: int) -> Tensor:
    """The size of the Laplacian, clipped so that a few panel edges count for little."""
    center = tones[..., 1:-1, 1:-1].short()
    vertical = tones[..., :-2, 1:-1].short() + tones[..., 2:, 1:-1]
    neighbors = vertical + tones[..., 1:-1, :-2] + tones[..., 1:-1, 2:]
    result = torch.zeros_like(tones)
    result[..., 1:-1, 1:-1] = neighbors.sub_(center, alpha=4).abs_().clamp_(max=clip)
    return result
