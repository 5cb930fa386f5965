"""Make pictures of unequal exposure or stain alike, before a model sees them.

A picture's values are never rewritten. It gets `levels` of its own, at which it looks like the reference.
"""

from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.pipelines.classify import defaults

Kind: TypeAlias = Literal["none", "exposure", "stain"]
# From the one that changes a picture least.
KINDS: tuple[Kind, ...] = ("none", "exposure", "stain")


class Tones(NamedTuple):
    """The `center` and the `spread` of each channel's values, as `(B, C)`."""

    center: Tensor
    spread: Tensor

    @classmethod
    def of(cls, pixels: Tensor, kind: Kind) -> "Tones":
        """Of `pixels` `(B, C, N)`. Exposure is one gain for all channels, about a black of zero."""
        if kind == "stain":
            return cls(pixels.mean(2), pixels.std(2, correction=0))
        median = pixels.sort(2).values[..., pixels.shape[2] // 2]
        brightness = median.abs().mean(1, keepdim=True).expand_as(median)
        return cls(torch.zeros_like(median), brightness)


class Normalization(NamedTuple):
    """What a model does to each picture.

    Attributes:
        reference: `(3, C)`: the center and the spread that every picture is given, and the least
            spread that a picture is taken to have, so that an empty field's noise is not blown up.
    """

    kind: Kind = "none"
    reference: Tensor | None = None

    @classmethod
    def towards(cls, pixels: list[Tensor], kind: Kind) -> "Normalization":
        """To the mean tones of the training pictures, of which each has `pixels` `(1, C, N)`."""
        if kind == "none":
            return cls()
        tones = [Tones.of(some, kind) for some in pixels]
        centers = torch.cat([tone.center for tone in tones])
        spreads = torch.cat([tone.spread for tone in tones])
        least = torch.maximum(
            spreads.amin(0) / defaults.FURTHER_STRETCH, spreads.mean(0) / defaults.MOST_STRETCH
        )
        return cls(kind, torch.stack([centers.mean(0), spreads.mean(0), least]))

    def own_levels(self, levels: Tensor, pixels: Tensor) -> Tensor:
        """The values of pictures with these `pixels` that stand for the reference's `levels`."""
        if self.reference is None:
            return levels
        offset, gain = self._from_reference(pixels)
        return offset + gain * levels.to(pixels)

    def reference_levels(self, levels: Tensor, pixels: Tensor) -> Tensor:
        """The inverse of `own_levels`."""
        if self.reference is None:
            return levels
        offset, gain = self._from_reference(pixels)
        return (levels - offset) / gain

    def _from_reference(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The offset and the gain, as `(B, 1, C)`. A channel without any spread keeps its gain."""
        assert self.reference is not None
        center, spread, least = self.reference.to(pixels)
        own = Tones.of(pixels, self.kind)
        gain = torch.where(spread > 0, own.spread.maximum(least) / spread, 1)
        return (own.center - gain * center)[:, None], gain[:, None]
