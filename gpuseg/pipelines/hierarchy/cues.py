"""Local evidence of boundaries, in the manner of mPb (Arbeláez, Maire, Fowlkes and Malik, 2011).

mPb compares histograms of brightness, colour and texture across half discs. Here the histograms are
taken in Gaussian windows on a pyramid, and differentiated. The Hellinger distance across a line of
any direction then follows from three numbers a pixel, the structure tensor.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.random import Generator
from gpuseg.ops import filters, prox, resize
from gpuseg.ops.assignment import nearest, one_hot
from gpuseg.ops.color import leading_components
from gpuseg.ops.kmeans import plus_plus

DIRECTIONS = 8
_LEVELS, TEXTONS = 4, 24


def tensor_of(channels: Tensor, sigma: float) -> Tensor:
    """`(B, 3, H, W)`: the sums over the channels of dx², dx·dy and dy², after a blur."""
    padded = functional.pad(
        filters.gaussian(channels, sigma) if sigma else channels, (1, 1, 1, 1), mode="replicate"
    )
    dx, dy = (
        padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2],
        padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1],
    )
    return torch.stack([dx.square().sum(1), (dx * dy).sum(1), dy.square().sum(1)], 1)


def across(tensor: Tensor) -> Tensor:
    """The rate of change in each of the `DIRECTIONS`, which start along x and turn towards y."""
    angles = torch.arange(DIRECTIONS, dtype=tensor.dtype, device=tensor.device) * (
        math.pi / DIRECTIONS
    )
    forms = torch.stack([angles.cos() ** 2, (2 * angles).sin(), angles.sin() ** 2], 1)
    return prox.safe_sqrt(forms @ tensor.flatten(2)).unflatten(2, tensor.shape[2:])


def light_and_chroma(look: Tensor) -> tuple[Tensor, Tensor]:
    """One channel and two, of a `look` that has at most three."""
    return look[:, :1], functional.pad(look[:, 1:], (0, 0, 0, 0, 0, 3 - look.shape[1]))


def spread_chroma(chroma: Tensor) -> Tensor:
    """In 0–1 by the picture's own range, as a muted photograph's borders are as real."""
    chroma = chroma - chroma.mean((2, 3), keepdim=True)
    usual = prox.safe_sqrt(chroma.square().mean((1, 2, 3), keepdim=True))
    return 0.5 + 0.5 * torch.tanh(chroma / (2 * usual + 0.02))


def local_cues(look: Tensor, patterns: Tensor) -> list[Tensor]:
    """Structure tensors at falling sizes: of lightness and colour; then for each level, of their
    histograms and of `patterns`, which are the `textons`."""
    light, color = light_and_chroma(leading_components(look, 3))
    cues = [tensor_of(light, 1), tensor_of(color, 1)]
    patterns = one_hot(patterns, TEXTONS).to(light)
    light, color = resize.halve(light), resize.halve(color)
    layers = [_histograms(light, 10), _histograms(spread_chroma(color), 8), patterns]
    sizes, stack = [layer.shape[1] for layer in layers], torch.cat(layers, 1)
    for _ in range(_LEVELS):
        roots = (filters.gaussian(stack, 1) + 0.01).sqrt()
        cues += [tensor_of(layer, 0) for layer in roots.split(sizes, 1)]
        stack = resize.halve(stack)
    return cues


def mixed(cues: list[Tensor], weights: tuple[float, ...]) -> Tensor:
    """The weighted sum of the cues' rates, `(B, DIRECTIONS, H, W)`, summed from coarse to fine."""
    total = torch.zeros_like(cues[-1][:, :1])
    for cue, weight in reversed(list(zip(cues, weights, strict=True))):
        if total.shape[2:] != cue.shape[2:]:
            total = resize.linear(total, cue.shape[2:])
        total = total + weight * across(cue) if weight else total
    return total.expand(-1, DIRECTIONS, -1, -1)


def thinned(oriented: Tensor) -> Tensor:
    """The strongest direction's value where it peaks along that direction, and else 0."""
    strength, direction = oriented.max(1, keepdim=True)
    padded, (height, width) = functional.pad(strength, (1, 1, 1, 1)), strength.shape[2:]
    peaks = torch.zeros_like(strength, dtype=torch.bool)
    for quarter, (dy, dx) in enumerate(((0, 1), (1, 1), (1, 0), (1, -1))):
        ahead, behind = (
            padded[..., 1 + s * dy :, 1 + s * dx :][..., :height, :width] for s in (1, -1)
        )
        peaks |= ((direction + 1) // 2 % 4 == quarter) & (strength >= ahead) & (strength >= behind)
    return strength * peaks


def _histograms(image: Tensor, bins: int) -> Tensor:
    """Each value in 0–1 shared between its two nearest bins."""
    centers = torch.arange(bins, device=image.device).view(-1, 1, 1)
    return (1 - (image[:, :, None] * (bins - 1) - centers).abs()).clamp(min=0).flatten(1, 2)


def textons(look: Tensor) -> Tensor:
    """Each pixel's nearest of some of the picture's own patterns of edges and bars, at half the size."""
    light, responses = leading_components(look, 3)[:, :1], []
    for sigma in (0.7, 1.6):
        smooth = functional.pad(
            filters.gaussian(light.detach(), sigma), (1, 1, 1, 1), mode="replicate"
        )
        middle = smooth[..., 1:-1, 1:-1]
        for before, after in (
            (smooth[..., 1:-1, :-2], smooth[..., 1:-1, 2:]), (smooth[..., :-2, 1:-1], smooth[..., 2:, 1:-1]),
            (smooth[..., :-2, :-2], smooth[..., 2:, 2:]), (smooth[..., :-2, 2:], smooth[..., 2:, :-2]),
        ):  # fmt: skip
            edge, bar = (after - before).abs_(), torch.sub(after + before, middle, alpha=2).abs_()
            responses += [sigma * resize.halve(edge), sigma**2 * resize.halve(bar)]
    points = filters.gaussian(torch.cat(responses, 1), 0.33).flatten(2).add_(0.004).log_()
    draws = Generator(0, points)
    sample = points.index_select(2, draws.spread(min(1000, points.shape[2]), points.shape[2]))
    centers = plus_plus(sample, sample.new_ones(sample.shape[2]), TEXTONS, 1, draws)[:, 0]
    return nearest(points, centers)[0].unflatten(1, responses[0].shape[2:])
