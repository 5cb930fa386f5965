"""Unary terms from colours: −1 for a pixel that is surely outside, to 1 for one surely inside."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.ops import mixture, nodata
from gpuseg.ops.assignment import nearest
from gpuseg.ops.color import brightness, leading_components
from gpuseg.ops.kmeans import kmeans
from gpuseg.pipelines.priors import defaults

# Exponents stop here, since subnormal numbers are slow.
_LEAST_EXPONENT = -30


class ColorModels(NamedTuple):
    """A Gaussian mixture for each side of a cut."""

    inside: mixture.Mixture
    outside: mixture.Mixture

    def log_ratio(self, colors: Tensor) -> Tensor:
        """The log-likelihood ratio of inside to outside, clipped, as `(B, 1, H, W)`."""
        ratio = mixture.log_ratio(self.inside, self.outside, colors.flatten(2))
        limit = defaults.LOG_RATIO_LIMIT
        return ratio.view(colors[:, :1].shape).clamp(-limit, limit)

    def unary(self, colors: Tensor) -> Tensor:
        """It is bounded, because colour models are far surer than they should be."""
        return torch.tanh(self.log_ratio(colors) / defaults.LOG_RATIO_SCALE)


def few_channels(features: Tensor) -> Tensor:
    """As many principal components as a mixture can be fitted to quickly."""
    return leading_components(features, defaults.MAX_CHANNELS)


def fit_models(colors: Tensor, inside: Tensor, outside: Tensor, seed: int) -> ColorModels:
    """To the pixels of two masks. `colors` has `few_channels`."""
    masks = torch.cat([inside, outside], 1).flatten(2)
    samples = mixture.sample(colors.flatten(2), masks, defaults.MIXTURE_SAMPLES)
    # Both are fitted at once, as a batch of twice the size.
    samples = samples.unflatten(2, (2, -1)).movedim(2, 0).flatten(0, 1)
    fitted = mixture.fit(samples, defaults.MIXTURE_COMPONENTS, Generator(seed, colors))
    count = len(colors)
    return ColorModels(
        inside=mixture.Mixture(fitted.coefficients[:count]),
        outside=mixture.Mixture(fitted.coefficients[count:]),
    )


def by_mixtures(features: Tensor, inside: Tensor, outside: Tensor, seed: int) -> Tensor:
    """Towards the mask whose colours explain a pixel better."""
    colors = few_channels(features)
    return fit_models(colors, inside, outside, seed).unary(colors)


def by_two_colors(features: Tensor, seed: int, valid: Tensor | None) -> Tensor:
    """With no marks: towards the brighter of two clusters of colour."""
    labels, centers = kmeans(features.flatten(2), 2, seed=seed, valid=valid)
    is_lab = features.shape[1] == 3
    lightness = centers[..., 0] if is_lab else brightness(centers, 2)
    is_bright = (labels == lightness.argmax(1, keepdim=True)).view(features[:, :1].shape)
    bright = nodata.zeroed(is_bright, valid)
    dark = nodata.zeroed(~is_bright, valid)
    # A constant picture has only one cluster, and gets no prior.
    has_two = dark.flatten(1).any(1).view(-1, 1, 1, 1)
    return by_mixtures(features, bright, dark, seed) * has_two


def affinity_to_seeds(features: Tensor, seeds: Tensor) -> Tensor:
    """The prior of Ghanem and Ahuja: each pixel's affinity, 0 to 1, to the most similar seed."""
    points = features.detach().flatten(2)
    examples = mixture.sample(points, seeds.flatten(1), defaults.NEAREST_SAMPLES)
    _, distances = nearest(points, examples.mT)
    variance = points.var(2, correction=0).sum(1, keepdim=True).clamp(min=1e-12)
    exponents = -defaults.NEAREST_SHARPNESS * distances / variance
    return exponents.clamp(min=_LEAST_EXPONENT).exp().view(seeds.shape)
