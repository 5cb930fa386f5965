"""Settings that follow from the picture. `docs/sat.md` says how the constants were fitted."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.sat.step import Noise
from gpuseg.ops.noise import contrast, noise_level


class Statistics(NamedTuple):
    """Each sample's noise, its contrast, and the means of its channels."""

    sigma: Tensor
    spread: Tensor
    means: Tensor

    @classmethod
    def of(cls, data: Tensor) -> "Statistics":
        return cls(noise_level(data), contrast(data), data.flatten(2).mean(2))

    @classmethod
    def pooled(cls, parts: Iterable[Tensor]) -> "Statistics":
        """Those of the picture that `parts` make up."""
        sizes, *found = zip(
            *((part.shape[2:].numel(), *cls.of(part)) for part in parts), strict=True
        )
        sigmas, spreads, means = (torch.stack(values, -1) for values in found)
        shares = sigmas.new_tensor(sizes) / sum(sizes)
        mean = means @ shares
        between = (means - mean[..., None]).square().mean(1)
        return cls(sigmas @ shares, ((spreads.square() + between) @ shares).sqrt(), mean)

    @property
    def brightness(self) -> Tensor:
        """Near a fit, the Poisson term is the Gaussian one divided by this."""
        return self.means.mean(1).clamp(min=1e-3)


def fidelity(seen: Statistics, noise: Noise, kernel: Tensor | None) -> Tensor:
    """λ for each sample."""
    sigma, passed = seen.sigma, _noise_passed(kernel, seen.sigma)
    if noise == "impulse":
        # An L1 term ignores contrast. Here sigma stands for the share of pixels that were hit.
        return (1.6 - 1.7 * sigma).clamp(min=0.6) / passed**0.8
    spread = seen.spread.clamp(min=1e-3)
    # The nearer the noise comes to being all of the contrast, the less the data is believed.
    trust = (1.75 - 1.05 * sigma / spread).clamp(0.7, 1.15)
    # A clean picture is smoothed as if it had some noise, or its regions would be ragged.
    value = trust / torch.maximum(sigma, 0.4 * spread * passed**0.5) / passed**0.5
    return 0.8 * value * seen.brightness if noise == "poisson" else value


def smoothness(fidelity: Tensor, seen: Statistics, noise: Noise, kernel: Tensor | None) -> Tensor:
    """μ for each sample."""
    if noise == "impulse":
        return 0.2 * fidelity
    value = 0.03 * fidelity * _noise_passed(kernel, fidelity) ** 0.5
    return value / seen.brightness if noise == "poisson" else value


def penalty(data: Tensor) -> float:
    """δ₀, as in the paper."""
    return 1.0 if data.shape[1] == 1 else 2.0


def growth(noise: Noise) -> float:
    """σ: the paper's, or slower where the data term has a split of its own to settle."""
    return 1.25 if noise == "gaussian" else 1.1


def _noise_passed(kernel: Tensor | None, like: Tensor) -> Tensor:
    """The share of white noise that the blur lets through."""
    return like.new_ones(()) if kernel is None else kernel.norm().to(like)
