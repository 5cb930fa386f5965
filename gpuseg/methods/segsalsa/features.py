"""What `classify` knows of a pixel: its colour or spectrum, and those of its surroundings."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.inputs import as_float, extremes, nominal_white
from gpuseg.core.random import Draws
from gpuseg.ops import color, filters, prox

_COMPONENTS = 24
_WHITENING = 0.25
# For each width of Gaussian, the weight of the channels blurred by it; 0 is no blur.
_PHOTO_SCALES = {0: 1.0, 1.5: 0.7, 4: 0.3}
_CUBE_SCALES = {0: 0.5, 2: 1.0, 6: 1.5}
_TEXTURE_SCALES = {1.5: 2.0, 4: 2.0}
_SAMPLE = 20_000


class Recipe(NamedTuple):
    """What was learned from the first picture, so that later ones get like features.

    A picture that is neither grey nor RGB is reduced by `projection` `(C, components)`.
    """

    levels: Tensor
    projection: Tensor | None = None

    @classmethod
    def of(cls, raw: Tensor) -> "Recipe":
        """For one sample `(1, C, *space)`."""
        recipe = cls(torch.cat(extremes(raw.detach())).flatten())
        if raw.shape[1] in (1, 3):
            return recipe
        pixels = raw.detach()[0].flatten(1)
        chosen = Draws(0, recipe.levels).spread(min(_SAMPLE, pixels.shape[1]), pixels.shape[1])
        sample = recipe._scaled(as_float(pixels[None, :, chosen]), recipe.levels[1])[0]
        sample = sample - sample.mean(1, keepdim=True)
        spread = sample.square().mean(1, keepdim=True).sqrt()
        # Bands differ in gain, but a dead one must not have its noise blown up.
        spread = spread.maximum(0.02 * spread.mean()).clamp(min=1e-6)
        sample = sample / spread
        variances, axes = torch.linalg.eigh(sample @ sample.T / sample.shape[1])
        variances, axes = variances.flip(0)[:_COMPONENTS], axes.flip(1)[:, :_COMPONENTS]
        # Partly whitened: small components often tell classes apart, but they are also noisy.
        gains = (variances + 1e-4 * variances[0] + 1e-12) ** -_WHITENING
        return recipe._replace(projection=axes * gains / spread)

    def _scaled(self, raw: Tensor, peak: Tensor) -> Tensor:
        low, high = self.levels.to(raw)
        # A picture of quite another range is taken to be stored at another bit depth.
        alike = (peak < 8 * high) & (8 * peak > high)
        unit = torch.where(alike, 1, nominal_white(high) / nominal_white(peak))
        return torch.addcmul(-low, raw, unit).div_((high - low).where(high > low, 1))

    def base(self, raw: Tensor, peak: Tensor) -> Tensor:
        """Grey, Lab or leading components: the picture whose edges borders should follow.

        `raw` may be a tile of a picture whose greatest value is `peak`.
        """
        scaled = self._scaled(raw, peak)
        if self.projection is not None:
            return torch.einsum("bc...,cf->bf...", scaled, self.projection.to(raw))
        return color.perceptual(scaled)

    def features(self, base: Tensor) -> Tensor:
        """`base` at several scales, and the roughness of its first channel."""
        scales = _PHOTO_SCALES if base.shape[1] <= 3 else _CUBE_SCALES
        parts = [
            gain * (filters.gaussian(base, sigma) if sigma else base)
            for sigma, gain in scales.items()
        ]
        detail = (base[:, :1] - filters.gaussian(base[:, :1], 1.5)).square()
        parts += [
            gain * prox.safe_sqrt(filters.gaussian(detail, sigma))
            for sigma, gain in _TEXTURE_SCALES.items()
        ]
        return torch.cat(parts, 1)
