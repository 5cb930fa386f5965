"""Settings that follow from the picture. `docs/sat.md` says how the constants were fitted."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.image.inputs import Scaled
from gpuseg.methods.aitv.step import Noise
from gpuseg.ops import nodata
from gpuseg.ops.noise import contrast, noise_level

# Labels settle long before the smoothed picture does. Grey pictures are cheap, and hold the thin things.
QUICK_COLOR = {"tol": 1e-2, "growth": 1.5, "penalty": 2.5}
QUICK_GREY = {"tol": 3e-3, "growth": 1.3, "penalty": 2.0}
SETTLED = {"tol": 3e-4}


class Statistics(NamedTuple):
    """Each sample's noise, its contrast, and the means of its channels."""

    sigma: Tensor
    spread: Tensor
    means: Tensor

    @classmethod
    def of(cls, data: Tensor, valid: Tensor | None = None) -> "Statistics":
        return cls(
            noise_level(data, valid), contrast(data, valid), nodata.mean(data, valid).flatten(1)
        )

    @classmethod
    def pooled(cls, parts: Iterable[tuple[Tensor, Tensor | None]]) -> "Statistics":
        """Those of the picture that `parts` make up, each with its valid pixels."""

        def size(part: Tensor, valid: Tensor | None) -> Tensor:
            if valid is None:
                return part.new_full((len(part),), part.shape[2:].numel())
            return valid.flatten(1).sum(1).to(part)

        found = zip(*((size(*part), *cls.of(*part)) for part in parts), strict=True)
        sizes, sigmas, spreads, means = (torch.stack(values, -1) for values in found)
        shares = sizes / sizes.sum(1, keepdim=True).clamp(min=1)
        mean = (means * shares[:, None]).sum(2)
        variances = spreads.square() + (means - mean[..., None]).square().mean(1)
        return cls((sigmas * shares).sum(1), (variances * shares).sum(1).sqrt(), mean)

    @property
    def brightness(self) -> Tensor:
        """Near a fit, the Poisson term is the Gaussian one divided by this."""
        return self.means.mean(1).clamp(min=1e-3)


def typical(picture: Scaled, data: Tensor, index: object = ...) -> Tensor | None:
    """The pixels of `data`, which is `picture.part(index)`, that its statistics are taken from."""
    valid = nodata.part(picture.valid, index)
    if picture.reach is None:
        return valid
    return nodata.both(valid, ((data - 0.5).abs() < 1).all(1, keepdim=True) | (picture.reach == 0))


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
    value = trust / torch.maximum(sigma, 0.4 * passed**0.5 * spread) / passed**0.5
    return 0.8 * value * seen.brightness if noise == "poisson" else value


def smoothness(fidelity: Tensor, seen: Statistics, noise: Noise, kernel: Tensor | None) -> Tensor:
    """μ for each sample."""
    if noise == "impulse":
        return 0.2 * fidelity
    value = 0.03 * _noise_passed(kernel, fidelity) ** 0.5 * fidelity
    return value / seen.brightness if noise == "poisson" else value


def penalty(data: Tensor) -> float:
    """δ₀, as in the paper."""
    return 1.0 if data.shape[1] == 1 else 2.0


def growth(noise: Noise) -> float:
    """σ: the paper's, or slower where the data term has a split of its own to settle."""
    return 1.25 if noise == "gaussian" else 1.1


def _noise_passed(kernel: Tensor | None, like: Tensor) -> Tensor | float:
    """The share of white noise that the blur lets through."""
    return 1.0 if kernel is None else kernel.norm().to(like)
