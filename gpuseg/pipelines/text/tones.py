"""Pictures as whole grey levels, on which morphology is fastest."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.color import brightness
from gpuseg.ops.morphology import dilated, eroded

EVERY_OTHER = (..., slice(None, None, 2), slice(None, None, 2))


def luma(image: Tensor) -> Tensor:
    """The brightness, `(B, 1, H, W)`."""
    return brightness(image, 1)[:, None]


def as_bytes(levels: Tensor) -> Tensor:
    """Grey levels, rounded."""
    return (levels.detach() + 0.5).clamp_(0, 255).byte()


def opening(tones: Tensor, radius: int | tuple[int, int]) -> Tensor:
    """Without the bright things that a square of that radius does not fit in."""
    return dilated(eroded(tones, radius), radius)


def closing(tones: Tensor, radius: int | tuple[int, int]) -> Tensor:
    """Without the dark things that a square of that radius does not fit in."""
    return eroded(dilated(tones, radius), radius)


def closing_past_rim(tones: Tensor, radius: int) -> Tensor:
    """What touches the rim is taken to go on past it, so that a border of any width remains."""
    padded = functional.pad(tones, (radius,) * 4, mode="replicate")
    return closing(padded, radius)[..., radius:-radius, radius:-radius]


def opening_past_rim(tones: Tensor, radius: int) -> Tensor:
    """The same for bright things, in bytes."""
    return 255 - closing_past_rim(255 - tones, radius)


def thin_detail(tones: Tensor, background: Tensor, radius: int) -> Tensor:
    """Signed: how things of up to that radius differ from a rough `background`. A step edge has none."""
    least, most = opening_past_rim(tones, radius), closing_past_rim(tones, radius)
    return tones.float() - as_bytes(background).clamp(least, most)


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
