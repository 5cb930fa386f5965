"""Which side each node leans to, from −1 to 1, before any cut is made."""

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.ops import mixture, nodata
from gpuseg.ops.assignment import nearest
from gpuseg.ops.color import brightness, leading_components
from gpuseg.ops.kmeans import kmeans

_SAMPLES, _PARTS, _FEATURES = 2000, 5, 4
_NEIGHBOURS = 256


def from_log_ratio(ratio: Tensor) -> Tensor:
    """Bounded, because colour models are far surer than they should be."""
    return torch.tanh(ratio.clamp(-9, 9) / 6)


def color_models(
    look: Tensor, first: Tensor, second: Tensor, seed: int
) -> tuple[mixture.Mixture, mixture.Mixture]:
    """A Gaussian mixture for each of two masks over `look`, which has few channels."""
    points, sides = look.flatten(2), torch.cat([first, second], 1).flatten(2)
    samples = (
        mixture.sample(points, sides, _SAMPLES).unflatten(2, (2, -1)).movedim(2, 0).flatten(0, 1)
    )
    both = mixture.fit(samples, _PARTS, Generator(seed, look)).coefficients
    return mixture.Mixture(both[: len(look)]), mixture.Mixture(both[len(look) :])


def few_channels(look: Tensor) -> Tensor:
    return leading_components(look, _FEATURES)


def by_mixtures(look: Tensor, first: Tensor, second: Tensor, seed: int) -> Tensor:
    """Towards the mask whose colours explain a pixel better."""
    look = few_channels(look)
    ratio = mixture.log_ratio(*color_models(look, first, second, seed), look.flatten(2))
    return from_log_ratio(ratio).view(first.shape)


def likeness_to_seeds(look: Tensor, seeds: Tensor) -> Tensor:
    """The paper's prior: each pixel's affinity, from 0 to 1, to the seed that looks most like it."""
    points = look.detach().flatten(2)
    distances = nearest(points, mixture.sample(points, seeds.flatten(1), _NEIGHBOURS).mT)[1]
    spread = points.var(2, correction=0).sum(1, keepdim=True).clamp(min=1e-12)
    return (-20 * distances / spread).clamp(min=-30).exp().view(seeds.shape)


def by_two_colors(look: Tensor, seed: int, valid: Tensor | None) -> Tensor:
    """With no marks: towards the brighter of two clusters of colour."""
    points = look.flatten(2)
    labels, centers = kmeans(points, 2, seed=seed, valid=valid)
    tones = centers[..., 0] if look.shape[1] == 3 else brightness(centers, 2)
    bright = (labels == tones.argmax(1, keepdim=True)).view(look[:, :1].shape)
    bright, dark = (nodata.zeroed(side, valid) for side in (bright, ~bright))
    return by_mixtures(look, bright, dark, seed) * dark.flatten(1).any(1).view(-1, 1, 1, 1)
