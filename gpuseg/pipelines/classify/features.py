"""`Recipe`: what a classifier must remember in order to give later pictures like features."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.tensors import per_sample_view
from gpuseg.image.inputs import Scaled
from gpuseg.image.pixel_sample import extremes
from gpuseg.image.scale import softened
from gpuseg.ops import color, nodata
from gpuseg.pipelines.classify import defaults
from gpuseg.pipelines.classify.pictures import Pictures

_GREY_OR_RGB = (1, 3)


class Recipe(NamedTuple):
    """What was learned from the first picture. The fields' names are keys of a saved classifier.

    At work every part leads with the batch. A model holds the first four without that axis.

    Attributes:
        levels: The low and the high of all channels, or of each.
        projection: `(C, components)`, which reduces a picture that is neither grey nor RGB.
        bounds: The range that the first picture reached once values beyond the `levels` were
            compressed. A model of format 1 has none, and clips what lies far beyond.
        gains: The factors on the shape and the context features, if either is used.
        weight: The smoothing that the scribbles chose.
        token_mean: What is subtracted from a backbone's tokens.
        token_axes: What they are then projected on.
    """

    levels: Tensor
    projection: Tensor | None = None
    bounds: Tensor | None = None
    gains: Tensor | None = None
    weight: Tensor | None = None
    token_mean: Tensor | None = None
    token_axes: Tensor | None = None

    def sample(self, index: int) -> "Recipe":
        """That of one sample, as a model holds it."""
        as_batch = slice(index, index + 1)
        return Recipe(
            levels=self.levels[index],
            projection=nodata.part(self.projection, index),
            bounds=nodata.part(self.bounds, index),
            gains=nodata.part(self.gains, index),
            weight=nodata.part(self.weight, as_batch),
            token_mean=nodata.part(self.token_mean, as_batch),
            token_axes=nodata.part(self.token_axes, as_batch),
        )

    def batched(self) -> "Recipe":
        """A model's recipe as a batch of one, which serves any number of samples."""
        return self._replace(
            levels=self.levels[None],
            projection=nodata.part(self.projection, None),
            bounds=nodata.part(self.bounds, None),
            gains=nodata.part(self.gains, None),
        )

    def scaled(self, raw: Tensor, value_scale: Tensor) -> Tensor:
        """`raw` in about 0–1. `value_scale` brings it to the units of the `levels`."""
        levels = self.levels.to(raw).view(*self.levels.shape, *[1] * (raw.ndim - 2))
        low, high = levels.unbind(1)
        scaled = torch.addcmul(-low, raw, value_scale).div_((high - low).where(high > low, 1))
        if self.bounds is None:
            margin = defaults.MARGIN_OF_FORMAT_1
            return scaled.clamp(-margin, 1 + margin)
        least, most = (per_sample_view(end, raw) for end in self.bounds.to(raw).unbind(1))
        return (softened(scaled) - least) / (most - least)

    def guide(self, raw: Tensor, value_scale: Tensor) -> Tensor:
        """Grey, Lab or leading components: the source of the features, and of the edges to follow."""
        scaled = self.scaled(raw, value_scale)
        if self.projection is None:
            return color.perceptual(scaled)
        return (self.projection.to(raw).mT @ scaled.flatten(2)).unflatten(2, raw.shape[2:])


def levels_of(picture: Scaled, samples: slice) -> Tensor:
    """`(B, 2, 1 or C)`: the values that the picture's own scale takes to 0 and 1."""
    low, width = picture.low[samples].detach(), picture.width[samples].detach()
    return torch.stack([low, low + width], 1).flatten(2)


def value_bounds(picture: Scaled, samples: slice) -> Tensor:
    """`(B, 2)`: a recipe's `bounds`."""
    raw = picture.raw[samples].detach()
    low = picture.low[samples].detach()
    width = picture.width[samples].detach()
    ends = softened((torch.cat(extremes(raw), 2) - low) / width).flatten(1)
    return torch.stack([ends.amin(1).clamp(max=0), ends.amax(1).clamp(min=1)], 1)


def calibrate(picture: Scaled, samples: slice, pictures: Pictures) -> Recipe:
    """The part of a recipe that needs no scribbles: the scale, and any reduction of the channels."""
    recipe = Recipe(levels=levels_of(picture, samples), bounds=value_bounds(picture, samples))
    if pictures.channels in _GREY_OR_RGB:
        return recipe
    spectra = pictures.some_pixels(defaults.SPECTRAL_SAMPLE)
    return with_projection(recipe, recipe.scaled(spectra, spectra.new_ones(())))


def with_projection(recipe: Recipe, spectra: Tensor) -> Recipe:
    """With the reduction of scaled `spectra` `(B, C, N)`, unless they are grey or RGB."""
    if spectra.shape[1] in _GREY_OR_RGB:
        return recipe
    return recipe._replace(projection=_principal_projection(spectra))


def _principal_projection(spectra: Tensor) -> Tensor:
    """`(B, C, components)`: the leading axes of the standardised bands, partly whitened."""
    centred = spectra - spectra.mean(2, keepdim=True)
    deviation = centred.square().mean(2, keepdim=True).sqrt()
    # Bands differ in gain, but a dead one must not have its noise blown up.
    floor = defaults.BAND_FLOOR * deviation.mean(1, keepdim=True)
    deviation = deviation.maximum(floor).clamp(min=1e-6)
    standard = centred / deviation

    variances, axes = torch.linalg.eigh(standard @ standard.mT / standard.shape[2])
    variances = variances.flip(-1)[..., : defaults.SPECTRAL_COMPONENTS]
    axes = axes.flip(-1)[..., : defaults.SPECTRAL_COMPONENTS]
    gains = (variances + defaults.VARIANCE_FLOOR * variances[:, :1] + 1e-12) ** -defaults.WHITENING
    projection: Tensor = axes * gains[:, None] / deviation
    return projection
