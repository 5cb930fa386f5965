"""What `classify` knows of a pixel: its colour or spectrum, and those of its surroundings."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.core.tensors import as_float, per_sample_view
from gpuseg.image.inputs import Scaled
from gpuseg.image.pixel_sample import extremes
from gpuseg.image.scale import nominal_white, softened
from gpuseg.ops import color, filters, nodata, prox
from gpuseg.ops.grid import Grid

_COMPONENTS = 24
_WHITENING = 0.25
# For each width of Gaussian, the weight of the channels blurred by it; 0 is no blur.
_PHOTO_SCALES = {0: 1.0, 1.5: 0.7, 4: 0.3}
_CUBE_SCALES = {0: 0.5, 2: 1.0, 6: 1.5}
_TEXTURE_SCALES = {1.5: 2.0, 4: 2.0}
_SHAPE_SCALES, _CONTEXT_SCALES = (1.5, 3.0, 6.0), (4.0, 10.0)
_SAMPLE = 20_000


class Recipe(NamedTuple):
    """What was learned from the first picture, so that later ones get like features.

    `levels` has the low and the high of all channels, or of each. Values beyond those are drawn in,
    to within the `bounds` that the first picture reached; a model of format 1 has none, and leaves them.
    A picture that is neither grey nor RGB is reduced by `projection` `(C, components)`.
    `gains` are those of the two `extras`, and `weight` is the smoothing that the marks chose.
    A backbone's tokens, less `token_mean`, are taken on `token_axes`.

    At work every part leads with the batch. A model stores the first four without that axis.
    """

    levels: Tensor
    projection: Tensor | None = None
    bounds: Tensor | None = None
    gains: Tensor | None = None
    weight: Tensor | None = None
    token_mean: Tensor | None = None
    token_axes: Tensor | None = None

    @classmethod
    def of(cls, picture: Scaled, at: slice) -> "Recipe":
        """For the samples `at`."""
        raw, low, width = (x[at].detach() for x in (picture.raw, picture.low, picture.width))
        ends = softened((torch.cat(extremes(raw), 2) - low) / width).flatten(1)
        bounds = torch.stack([ends.amin(1).clamp(max=0), ends.amax(1).clamp(min=1)], 1)
        recipe = cls(torch.stack([low, low + width], 1).flatten(2), None, bounds)
        if raw.shape[1] in (1, 3):
            return recipe
        pixels = raw.flatten(2)
        chosen = Generator(0, low).spread(min(_SAMPLE, pixels.shape[2]), pixels.shape[2])[None]
        if picture.valid is not None:
            chosen = nodata.ValidPlaces(picture.valid[at])[chosen]
        sample = as_float(pixels.mT[torch.arange(len(raw), device=raw.device)[:, None], chosen].mT)
        sample = recipe._scaled(sample, recipe.levels.amax((1, 2), keepdim=True))
        sample = sample - sample.mean(2, keepdim=True)
        spread = sample.square().mean(2, keepdim=True).sqrt()
        # Bands differ in gain, but a dead one must not have its noise blown up.
        spread = spread.maximum(0.02 * spread.mean(1, keepdim=True)).clamp(min=1e-6)
        sample = sample / spread
        pairs = torch.linalg.eigh(sample @ sample.mT / sample.shape[2])
        variances, axes = (x.flip(-1)[..., :_COMPONENTS] for x in pairs)
        # Partly whitened: small components often tell classes apart, but they are also noisy.
        gains = (variances + 1e-4 * variances[:, :1] + 1e-12) ** -_WHITENING
        return recipe._replace(projection=axes * gains[:, None] / spread)

    def stored(self, index: int) -> "Recipe":
        """That of one sample, as a model holds it."""
        places = 4 * [index] + 3 * [slice(index, index + 1)]
        parts: Any = (x if x is None else x[at] for x, at in zip(self, places, strict=True))
        return Recipe(*parts)

    def batched(self) -> "Recipe":
        """A stored one as a batch of one, which serves any number of samples."""
        parts: Any = [x if x is None else x[None] for x in self[:4]] + list(self[4:])
        return Recipe(*parts)

    def _scaled(self, raw: Tensor, peak: Tensor) -> Tensor:
        low, high = self.levels.to(raw).view(*self.levels.shape, *[1] * (raw.ndim - 2)).unbind(1)
        # A picture of quite another range is taken to be stored at another bit depth.
        top = high.amax(1, keepdim=True)
        alike = (peak < 8 * top) & (8 * peak > top)
        unit = torch.where(alike, 1, nominal_white(top) / nominal_white(peak))
        scaled = torch.addcmul(-low, raw, unit).div_((high - low).where(high > low, 1))
        if self.bounds is None:
            return scaled
        least, most = (per_sample_view(x, raw) for x in self.bounds.to(raw).unbind(1))
        return (softened(scaled) - least) / (most - least)

    def base(self, raw: Tensor, peak: Tensor) -> Tensor:
        """Grey, Lab or leading components: the picture whose edges borders should follow.

        `raw` may be a tile of a picture whose scale ends at `peak`.
        """
        scaled = self._scaled(raw, peak)
        if self.projection is not None:
            return (self.projection.to(raw).mT @ scaled.flatten(2)).unflatten(2, raw.shape[2:])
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


def extras(base: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The shape of the first channel, and the wide surroundings of the first three.

    Shape is the Hessian's trace, which finds blobs, and the size of its rest, which finds ridges
    and sheets. Neither changes when the picture is turned. All follow the voxel's proportions.
    """
    shapes, axes = [], range(-len(grid.scales), 0)
    for sigma in _SHAPE_SCALES:
        soft = filters.gaussian(base[:, :1], sigma, scales=grid.scales)
        steps = {axis: sigma * scale for axis, scale in zip(axes, grid.scales, strict=True)}
        bends = [filters.second_difference(soft, axis) * steps[axis] ** 2 for axis in axes]
        trace = sum(bends[1:], bends[0])
        rest = (torch.stack(bends) - trace / len(bends)).square_().sum(0)
        for first, second in itertools.combinations(axes, 2):
            twist = filters.central_difference(filters.central_difference(soft, first), second)
            rest = rest + 2 * (twist * steps[first] * steps[second]) ** 2
        shapes += [trace, prox.safe_sqrt(2 * rest)]
    context = [filters.gaussian(base[:, :3], x, scales=grid.scales) for x in _CONTEXT_SCALES]
    return torch.cat(shapes, 1), torch.cat(context, 1)
