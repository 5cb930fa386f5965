"""A first background: at each place, the colour that is both common and still.

The median fails where things cover a pixel for over half of a clip.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.ops import resize
from gpuseg.ops.filters import correlate
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import light
from gpuseg.pipelines.background.defaults import ALIKE, COARSE_PIXELS, STILL
from gpuseg.pipelines.background.ghosts import ghosts
from gpuseg.runtime.deterministic import median

# A colour with these shares of the winner's votes and stillness still wins, if that has an outline.
_RUNNER_UP, _AS_STILL = 0.1, 0.6
# Noise alone makes the change between frames vary by about this share.
_NOISE_SPREAD = 0.15
_OWN_VOTE = 0.2
# A key frame is compared with the one this much later, since cameras often repeat a frame.
LAG = 2
KEYS = 32
_REWEIGHTINGS, _PATCH = 2, 3
_STILL_RADIUS = 4


class Start(NamedTuple):
    """The `coarse` key frames in the background's light, their `gain`, and their `weights` in it."""

    level: Tensor
    gain: Tensor
    weights: Tensor

    @property
    def scene(self) -> Tensor:
        return (self.level * self.weights).sum(0, keepdim=True)

    def averaged(self, keys: Iterable[Tensor], *, with_noise: bool = True) -> tuple[Tensor, Tensor]:
        """The background at the size of `keys`, each `(1, C, H, W)`, and its mean square noise."""
        total = power = self.gain.new_zeros(())
        for key, gain, share in zip(keys, self.gain.split(1), self.weights.split(1), strict=True):
            level = light.lit(key, 1 / gain)
            weight = resize.linear(share, key.shape[2:])
            total = total.addcmul(level, weight)
            power = power.addcmul(squares(level), weight) if with_noise else power
        if not with_noise:
            return total, power
        noise = (power - squares(total)).clamp(min=0)
        # Where few frames show the ground, they understate its noise.
        return total, noise.maximum(median(noise[..., ::3, ::3].flatten(), 0))


def coarse(frames: Tensor) -> Tensor:
    """At the size at which light and stillness are judged."""
    while frames.shape[2:].numel() > COARSE_PIXELS:
        frames = resize.halve(frames)
    return frames


def partners(keys: Tensor, count: int) -> Tensor:
    """The frame to compare each key frame with, in a clip of `count`."""
    return (keys + LAG).where(keys + LAG < count, (keys - LAG).clamp(min=0))


def squares(difference: Tensor) -> Tensor:
    """The mean square over the channels."""
    return (difference * difference).sum(1, keepdim=True) / difference.shape[1]


def around(image: Tensor, radius: int) -> Tensor:
    """The mean of each square window."""
    taps = image.new_full((2 * radius + 1,), 1 / (2 * radius + 1))
    return correlate(correlate(image, taps, -1), taps, -2)


def still_background(small: Tensor, neighbors: Tensor, shown: Tensor | None = None) -> Start:
    """From some `coarse` frames of a clip, and for each the one `LAG` later.

    `shown` is the share of each pixel that has data.
    """
    change = around(
        squares(small - light.lit(neighbors, light.gains(small, neighbors))), _STILL_RADIUS
    )
    # The stillest frame of the usual place shows the camera's noise.
    floor = median(change.amin(0).flatten(), 0)
    stillness = 1 / (1 + (change - floor).clamp(min=0) / (STILL**2 + _NOISE_SPREAD * floor))
    if shown is not None:
        stillness = stillness * shown**4 + 1e-6
    alike = ALIKE**2 + floor

    scene = (small * stillness).sum(0, keepdim=True) / stillness.sum(0)
    for _ in range(2):
        gain = light.gains(small, scene)
        level = light.lit(small, 1 / gain)
        support, votes = _votes(level, stillness, alike)
        winner = votes.max(0, keepdim=True).indices
        scene = level.take_along_dim(winner, 0)
    if checks.readable(small):
        scene = level.take_along_dim(_without_ghosts(level, winner, support, stillness, alike), 0)
    for _ in range(_REWEIGHTINGS):
        weights = stillness / (1 + around(squares(level - scene), 1) / alike) ** 4 + 1e-20
        weights = weights / weights.sum(0)
        scene = (level * weights).sum(0, keepdim=True)
    return Start(level, gain, weights)


def _votes(frames: Tensor, stillness: Tensor, alike: Tensor) -> tuple[Tensor, Tensor]:
    """For each frame and place, the stillness of the frames that show the same; and that by its own."""
    size = frames.shape[2:]
    margins = (0, -size[1] % _PATCH, 0, -size[0] % _PATCH)
    patches = functional.pixel_unshuffle(functional.pad(frames, margins, mode="replicate"), _PATCH)
    says = functional.avg_pool2d(functional.pad(stillness, margins, mode="replicate"), _PATCH)
    points = patches.flatten(2).permute(2, 0, 1).contiguous()
    points = points - points.mean(1, keepdim=True)
    lengths = points.square().sum(2, keepdim=True)
    distances = torch.baddbmm(lengths + lengths.mT, points, points.mT, alpha=-2)
    near = (1 - distances / (4 * alike * points.shape[2])).clamp_(0, 1).square_()
    near.diagonal(0, 1, 2).fill_(_OWN_VOTE)
    support = (near @ says.flatten(2).permute(2, 0, 1))[..., 0].T.reshape(says.shape)

    def enlarged(image: Tensor) -> Tensor:
        whole = functional.interpolate(image, scale_factor=_PATCH, mode="bilinear")
        return whole[..., : size[0], : size[1]]

    return enlarged(support), enlarged(around(support * says, 1))


def _without_ghosts(
    frames: Tensor, winner: Tensor, support: Tensor, stillness: Tensor, alike: Tensor
) -> Tensor:
    """Someone who stands for most of a clip wins the vote, but has an outline."""
    settled = (support > _RUNNER_UP * support.take_along_dim(winner, 0)) & (
        stillness > _AS_STILL * stillness.take_along_dim(winner, 0)
    )
    for index in range(len(frames)):
        scene, at = frames.take_along_dim(winner, 0), slice(index, index + 1)
        differs = squares(frames[at] - scene) > 3 * alike
        found = ghosts(frames[at], scene, differs, settled[at])
        winner = winner.masked_fill(dilated(found, 1) & (settled[at] | ~differs), index)
    return winner
