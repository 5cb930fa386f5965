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
from gpuseg.pipelines.hierarchy import defaults

# The channels of the first level of `cue_planes` that hold colours, and that hold gradients and odds.
COLOR_PLANES = slice(3)
TEXTURE_PLANES = slice(3, 7)
# Steps (down, right) along the four lines through a pixel, turning from x towards y.
_LINES = (0, 1), (1, 1), (1, 0), (1, -1)


def log_odds(tensors: list[Tensor]) -> Tensor:
    """The log-odds of a border in each direction, `(B, DIRECTIONS, H, W)`, from `local_cues`."""
    return _weighted_sum(tensors, defaults.CUE_WEIGHTS) + defaults.CUE_BIAS


def cue_planes(features: Tensor, tensors: list[Tensor], odds: Tensor) -> list[Tensor]:
    """What the networks see: a pyramid that starts at half the size, with values of about ±1.

    The first level has three colours; the gradients of lightness, of chroma, and of lightness with
    no blur; and the greatest and least `odds`. Each level then has the rates of its three histograms.
    """
    lightness, chroma = lightness_and_chroma(leading_components(features, 3))
    gradients = [*tensors[:2], structure_tensor(lightness, 0)]
    half_odds = resize.halve(odds) / 2
    first_level = [
        3 * (resize.halve(lightness) - 0.5),
        6 * resize.halve(chroma),
        *(_log_magnitude(resize.halve(gradient)) for gradient in gradients),
        half_odds.amax(1, keepdim=True) + 1,
        half_odds.amin(1, keepdim=True) + 2,
    ]
    rates = [_log_magnitude(tensor) for tensor in tensors[2:]]
    levels = [rates[start : start + 3] for start in range(0, len(rates), 3)]
    levels[0] = first_level + levels[0]
    limit = defaults.FEATURE_LIMIT
    return [torch.cat(level, 1).clamp(-limit, limit) for level in levels]


def _log_magnitude(tensor: Tensor) -> Tensor:
    """The logarithm of a structure tensor's rate over all directions, near 0 in photographs."""
    return (tensor[:, :1] + tensor[:, 2:] + defaults.LEAST_RATE**2).log() / 2 + 2.5


def local_cues(features: Tensor, textons: Tensor) -> list[Tensor]:
    """Structure tensors at falling sizes.

    The first two are of lightness and of chroma. Then each level of the pyramid has three, of the
    histograms of lightness, chroma and textons.
    """
    lightness, chroma = lightness_and_chroma(leading_components(features, 3))
    tensors = [
        structure_tensor(lightness, defaults.GRADIENT_BLUR),
        structure_tensor(chroma, defaults.GRADIENT_BLUR),
    ]
    histograms = [
        _soft_histograms(resize.halve(lightness), defaults.LIGHTNESS_BINS),
        _soft_histograms(stretch_chroma(resize.halve(chroma)), defaults.CHROMA_BINS),
        one_hot(textons, defaults.TEXTONS).to(lightness),
    ]
    bin_counts = [histogram.shape[1] for histogram in histograms]
    level = torch.cat(histograms, 1)
    for _ in range(defaults.PYRAMID_LEVELS):
        windowed = filters.gaussian(level, defaults.HISTOGRAM_WINDOW)
        roots = (windowed + defaults.HISTOGRAM_PRIOR).sqrt()
        tensors += [structure_tensor(root, 0) for root in roots.split(bin_counts, 1)]
        level = resize.halve(level)
    return tensors


def structure_tensor(channels: Tensor, sigma: float) -> Tensor:
    """`(B, 3, H, W)`: the sums over the channels of dx², dx·dy and dy², after a blur."""
    if sigma > 0:
        channels = filters.gaussian(channels, sigma)
    padded = functional.pad(channels, (1, 1, 1, 1), mode="replicate")
    dx = _neighbours(padded, 0, 1) - _neighbours(padded, 0, -1)
    dy = _neighbours(padded, 1, 0) - _neighbours(padded, -1, 0)
    return torch.stack([dx.square().sum(1), (dx * dy).sum(1), dy.square().sum(1)], 1)


def oriented_rates(tensor: Tensor) -> Tensor:
    """A structure tensor's rate of change in each direction, starting along x and turning to y."""
    steps = torch.arange(defaults.DIRECTIONS, dtype=tensor.dtype, device=tensor.device)
    angles = steps * (math.pi / defaults.DIRECTIONS)
    forms = torch.stack([angles.cos() ** 2, (2 * angles).sin(), angles.sin() ** 2], 1)
    return prox.safe_sqrt(forms @ tensor.flatten(2)).unflatten(2, tensor.shape[2:])


def suppress_non_maxima(oriented: Tensor) -> Tensor:
    """The strongest direction's value where it peaks along that direction, and else 0."""
    strength, direction = oriented.max(1, keepdim=True)
    per_line = defaults.DIRECTIONS // len(_LINES)
    nearest_line = (direction + per_line // 2) // per_line % len(_LINES)
    padded = functional.pad(strength, (1, 1, 1, 1))
    is_peak = torch.zeros_like(strength, dtype=torch.bool)
    for line, (dy, dx) in enumerate(_LINES):
        after = _neighbours(padded, dy, dx)
        before = _neighbours(padded, -dy, -dx)
        is_peak |= (nearest_line == line) & (strength >= after) & (strength >= before)
    return strength * is_peak


def lightness_and_chroma(colors: Tensor) -> tuple[Tensor, Tensor]:
    """One channel and two, of `colors` that have at most three. Those that are lacking are 0."""
    lacking = 3 - colors.shape[1]
    return colors[:, :1], functional.pad(colors[:, 1:], (0, 0, 0, 0, 0, lacking))


def stretch_chroma(chroma: Tensor) -> Tensor:
    """In 0–1 by the picture's own range, since a muted photograph has borders too."""
    centered = chroma - chroma.mean((2, 3), keepdim=True)
    deviation = prox.safe_sqrt(centered.square().mean((1, 2, 3), keepdim=True))
    scale = defaults.CHROMA_DEVIATIONS * deviation + defaults.LEAST_CHROMA_SCALE
    return 0.5 + 0.5 * torch.tanh(centered / scale)


def texton_map(features: Tensor) -> Tensor:
    """Each pixel's nearest of some of the picture's own patterns of edges and bars, at half the size."""
    lightness = leading_components(features, 3)[:, :1].detach()
    responses = filters.gaussian(_filter_bank(lightness), defaults.TEXTON_BLUR)
    points = responses.flatten(2).add_(defaults.TEXTON_NOISE_FLOOR).log_()

    generator = Generator(0, points)
    pixel_count = points.shape[2]
    sample_size = min(defaults.TEXTON_SAMPLE_SIZE, pixel_count)
    sample = points.index_select(2, generator.spread(sample_size, pixel_count))
    centers = plus_plus(sample, sample.new_ones(sample_size), defaults.TEXTONS, 1, generator)[:, 0]
    labels, _ = nearest(points, centers)
    return labels.unflatten(1, responses.shape[2:])


def _filter_bank(lightness: Tensor) -> Tensor:
    """The sizes of first and second derivatives along four lines at each scale, at half the size."""
    responses = []
    for sigma in (defaults.TEXTON_FINE_SCALE, defaults.TEXTON_COARSE_SCALE):
        padded = functional.pad(filters.gaussian(lightness, sigma), (1, 1, 1, 1), mode="replicate")
        center = _neighbours(padded, 0, 0)
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
            after = _neighbours(padded, dy, dx)
            before = _neighbours(padded, -dy, -dx)
            edge = (after - before).abs_()
            bar = torch.sub(after + before, center, alpha=2).abs_()
            responses += [sigma * resize.halve(edge), sigma**2 * resize.halve(bar)]
    return torch.cat(responses, 1)


def _weighted_sum(tensors: list[Tensor], weights: tuple[float, ...]) -> Tensor:
    """The weighted sum of the tensors' rates, `(B, DIRECTIONS, H, W)`, from coarse to fine."""
    total = torch.zeros_like(tensors[-1][:, :1])
    for tensor, weight in zip(reversed(tensors), reversed(weights), strict=True):
        if total.shape[2:] != tensor.shape[2:]:
            total = resize.linear(total, tensor.shape[2:])
        if weight != 0:
            total = total + weight * oriented_rates(tensor)
    return total.expand(-1, defaults.DIRECTIONS, -1, -1)


def _soft_histograms(image: Tensor, bins: int) -> Tensor:
    """Each value in 0–1 shared between its two nearest bins."""
    centers = torch.arange(bins, device=image.device).view(-1, 1, 1)
    distances = (image[:, :, None] * (bins - 1) - centers).abs()
    return (1 - distances).clamp(min=0).flatten(1, 2)


def _neighbours(padded: Tensor, dy: int, dx: int) -> Tensor:
    """Each pixel's neighbour at (dy, dx), as a view of the picture padded by one pixel."""
    height, width = padded.shape[-2:]
    return padded[..., 1 + dy : height - 1 + dy, 1 + dx : width - 1 + dx]
