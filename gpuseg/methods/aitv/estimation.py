"""Estimates of λ and μ from a picture's noise and contrast. The paper sets both by hand."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.aitv import defaults
from gpuseg.methods.aitv.step import Noise
from gpuseg.ops import nodata
from gpuseg.ops.noise import contrast, noise_level

# Guards against division by zero, for flat or black pictures.
_TINY = 1e-3


class Statistics(NamedTuple):
    """Each sample's noise level `(B,)`, its contrast `(B,)`, and its channels' means `(B, C)`."""

    sigma: Tensor
    contrast: Tensor
    means: Tensor

    @classmethod
    def of(cls, data: Tensor, valid: Tensor | None = None) -> "Statistics":
        return cls(
            sigma=noise_level(data, valid),
            contrast=contrast(data, valid),
            means=nodata.mean(data, valid).flatten(1),
        )

    @classmethod
    def pooled(cls, parts: Iterable[tuple[Tensor, Tensor | None]]) -> "Statistics":
        """Those of the picture that `parts` make up, each given with its valid pixels."""
        counts = []
        measured = []
        for data, valid in parts:
            counts.append(_count_valid(data, valid))
            measured.append(cls.of(data, valid))
        sizes = torch.stack(counts, -1)
        sigmas = torch.stack([part.sigma for part in measured], -1)
        contrasts = torch.stack([part.contrast for part in measured], -1)
        means = torch.stack([part.means for part in measured], -1)

        shares = sizes / sizes.sum(1, keepdim=True).clamp(min=1)
        mean = (means * shares[:, None]).sum(2)
        # The variance within each part, and that of its mean about the whole picture's.
        variances = contrasts.square() + (means - mean[..., None]).square().mean(1)
        return cls(
            sigma=(sigmas * shares).sum(1),
            contrast=(variances * shares).sum(1).sqrt(),
            means=mean,
        )

    @property
    def brightness(self) -> Tensor:
        """Near a fit, the Poisson term is the Gaussian one divided by this."""
        return self.means.mean(1).clamp(min=_TINY)

    def expanded(self, batch: int) -> "Statistics":
        """Those of one sample, repeated for a whole batch."""
        return Statistics(*(part.expand(batch, *part.shape[1:]) for part in self))


def estimate_fidelity(statistics: Statistics, noise: Noise, kernel: Tensor | None) -> Tensor:
    """λ for each sample."""
    sigma = statistics.sigma
    gain = _noise_gain(kernel, sigma)
    if noise == "impulse":
        # An L1 term ignores contrast. Here sigma stands for the share of corrupted pixels.
        unblurred = defaults.IMPULSE_INTERCEPT - defaults.IMPULSE_SLOPE * sigma
        unblurred = unblurred.clamp(min=defaults.MIN_IMPULSE_FIDELITY)
        return unblurred / gain**defaults.IMPULSE_BLUR_EXPONENT

    spread = statistics.contrast.clamp(min=_TINY)
    # The nearer the noise comes to being all of the contrast, the less the data is trusted.
    trust = defaults.TRUST_INTERCEPT - defaults.TRUST_SLOPE * sigma / spread
    trust = trust.clamp(defaults.MIN_TRUST, defaults.MAX_TRUST)
    # A clean picture is smoothed as if it had some noise, or its regions would be ragged.
    assumed_sigma = torch.maximum(sigma, defaults.NOISE_FLOOR * gain**0.5 * spread)
    fidelity = trust / assumed_sigma / gain**0.5
    if noise == "poisson":
        return defaults.POISSON_FIDELITY_FACTOR * fidelity * statistics.brightness
    return fidelity


def estimate_smoothness(
    fidelity: Tensor, statistics: Statistics, noise: Noise, kernel: Tensor | None
) -> Tensor:
    """μ for each sample."""
    if noise == "impulse":
        return defaults.IMPULSE_SMOOTHNESS_RATIO * fidelity
    smoothness = defaults.SMOOTHNESS_RATIO * _noise_gain(kernel, fidelity) ** 0.5 * fidelity
    if noise == "poisson":
        return smoothness / statistics.brightness
    return smoothness


def _noise_gain(kernel: Tensor | None, like: Tensor) -> Tensor | float:
    """The share of white noise that the blur lets through."""
    if kernel is None:
        return 1.0
    return kernel.norm().to(like)


def _count_valid(data: Tensor, valid: Tensor | None) -> Tensor:
    if valid is None:
        return data.new_full((len(data),), data.shape[2:].numel())
    return valid.flatten(1).sum(1).to(data)
