"""An initial background: at each place, the colour that is both common and still.

The median fails where things cover a pixel for over half of a clip.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.ops import resize
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import defaults, light
from gpuseg.pipelines.background.ghosts import ghosts
from gpuseg.pipelines.background.highlights import is_clipped
from gpuseg.pipelines.background.measures import (
    box_mean,
    mean_square,
    noise_sample,
    positive_median,
)
from gpuseg.pipelines.background.options import Guesses, record_guess
from gpuseg.runtime.deterministic import median


class InitialBackground(NamedTuple):
    """The coarse key `frames` in the background's light, their `gain`, and their `weights` in it."""

    frames: Tensor
    gain: Tensor
    weights: Tensor

    @property
    def scene(self) -> Tensor:
        """The coarse background."""
        return (self.frames * self.weights).sum(0, keepdim=True)

    def mean(self, keys: Iterable[Tensor]) -> Tensor:
        """The background at the size of `keys`, which are the key frames, each `(1, C, H, W)`."""
        mean = self.gain.new_zeros(())
        for frame, weight in self._weighted(keys):
            mean = mean.addcmul(frame, weight)
        return mean

    def mean_and_noise(self, keys: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """As `mean`, and the variance about it, without things too small for the weights to see."""
        weighted = list(self._weighted(keys))
        mean, noise = _moments(weighted)
        limit = (defaults.RARE_VALUE * noise).maximum(defaults.FAR_VALUE * _usual(noise))
        mean, noise = _moments(
            (frame, weight * (mean_square(frame - mean) <= limit)) for frame, weight in weighted
        )
        # Where few frames show the background, they understate its noise.
        return mean, noise.maximum(_usual(noise))

    def clipped(self, keys: Iterable[Tensor], white: Tensor) -> Tensor:
        """For each value of the background, whether it was learned from values clipped at `white`."""
        share = self.gain.new_zeros(())
        for key, weight in zip(keys, self.weights.split(1), strict=True):
            share = share.addcmul(is_clipped(key, white), resize.linear(weight, key.shape[2:]))
        return share > defaults.CLIPPED_SHARE

    def _weighted(self, keys: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        for key, gain, weight in zip(keys, self.gain.split(1), self.weights.split(1), strict=True):
            yield light.lit(key, 1 / gain), resize.linear(weight, key.shape[2:])


class Stillness(NamedTuple):
    """How still each frame is at each place, in 0–1; and the squared distance of colours that match."""

    weights: Tensor
    tolerance: Tensor


class Mode(NamedTuple):
    """The commonest still colour at each place.

    Attributes:
        frames: The key frames in the background's light, and their `gain`.
        support: For each frame and place, the total stillness of the frames that show the same.
        winner: For each place, the frame that shows the mode.
    """

    frames: Tensor
    gain: Tensor
    support: Tensor
    winner: Tensor

    @property
    def scene(self) -> Tensor:
        return self.frames.take_along_dim(self.winner, 0)


def still_background(
    keys: Tensor, partners: Tensor, valid_share: Tensor | None, guesses: Guesses
) -> InitialBackground:
    """From some coarse frames of a clip, and for each the one `LAG` later.

    `valid_share` is the share of each pixel that has data.
    """
    stillness = measure_stillness(keys, partners, valid_share)
    mode = commonest_colors(keys, stillness)
    if guesses.allows("ghost") and checks.readable(keys):
        mode = remove_standing_objects(mode, stillness)
    return InitialBackground(mode.frames, mode.gain, robust_weights(mode, stillness))


def measure_stillness(keys: Tensor, partners: Tensor, valid_share: Tensor | None) -> Stillness:
    """From the change between each key frame and its partner, in one light."""
    difference = keys - light.lit(partners, light.gains(keys, partners))
    change = box_mean(mean_square(difference), defaults.STILL_RADIUS)
    # The stillest frame of the usual place shows the camera's noise.
    is_faded = _is_faded(keys)
    noise = median(change.masked_fill(is_faded, torch.inf).amin(0).flatten(), 0)
    motion = (change - noise).clamp(min=0)
    weights = 1 / (1 + motion / (defaults.STILL**2 + defaults.NOISE_SPREAD * noise))
    weights = weights.masked_fill(is_faded, 1e-6)
    if valid_share is not None:
        weights = weights * valid_share**defaults.VALID_POWER + 1e-6
    return Stillness(weights, defaults.ALIKE**2 + noise)


def commonest_colors(keys: Tensor, stillness: Stillness) -> Mode:
    """The light and the mode each depend on the other, so they are found by turns."""
    mean = (keys * stillness.weights).sum(0, keepdim=True) / stillness.weights.sum(0)
    mode = _mode_in_light_of(mean, keys, stillness)
    for _ in range(defaults.MODE_ROUNDS - 1):
        mode = _mode_in_light_of(mode.scene, keys, stillness)
    return mode


def remove_standing_objects(mode: Mode, stillness: Stillness) -> Mode:
    """If the commonest colour forms a patch with an outline that a runner-up lacks, use the runner-up.

    Such a patch is an object that stood still for most of the clip.
    """
    least_support = defaults.RUNNER_UP_SUPPORT * mode.support.take_along_dim(mode.winner, 0)
    winner_stillness = stillness.weights.take_along_dim(mode.winner, 0)
    is_still = stillness.weights > defaults.RUNNER_UP_STILLNESS * winner_stillness
    runners_up = (mode.support > least_support) & is_still
    least_difference = defaults.RUNNER_UP_DIFFERENCE * stillness.tolerance

    for index, frame in enumerate(mode.frames.split(1)):
        scene = mode.scene
        is_runner_up = runners_up[index, None]
        # A frame shows nothing above its own white.
        differs = (
            mean_square(frame - scene.minimum(frame.amax((2, 3), keepdim=True))) > least_difference
        )
        objects = ghosts(frame, scene, differs, is_runner_up)
        if objects.float().mean() > defaults.NOTED_SHARE:
            record_guess("ghost")
        replaced = dilated(objects, 1) & (is_runner_up | ~differs)
        mode = mode._replace(winner=mode.winner.masked_fill(replaced, index))
    return mode


def robust_weights(mode: Mode, stillness: Stillness) -> Tensor:
    """Each frame's weight in a robust mean about the mode. At each place they sum to 1."""

    def weights_about(scene: Tensor) -> Tensor:
        distance = box_mean(mean_square(mode.frames - scene), 1) / stillness.tolerance
        weights = stillness.weights / (1 + distance) ** defaults.OUTLIER_POWER + 1e-20
        return weights / weights.sum(0)

    weights = weights_about(mode.scene)
    for _ in range(defaults.REWEIGHTINGS - 1):
        weights = weights_about((mode.frames * weights).sum(0, keepdim=True))
    return weights


def _moments(weighted: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """The weighted mean and variance, by West's update. A sum of squares would cancel on an offset."""
    pairs = iter(weighted)
    mean, total = next(pairs)
    total = total + 1e-30
    squares = torch.zeros_like(total)
    for frame, weight in pairs:
        earlier = total
        total = earlier + weight
        share = weight / total
        squares = squares.addcmul(mean_square(frame - mean), earlier * share)
        mean = mean.lerp(frame, share)
    return mean, squares / total


def _usual(noise: Tensor) -> Tensor:
    return positive_median(noise_sample(noise).flatten())


def _is_faded(keys: Tensor) -> Tensor:
    """Which frames have lost the scene's contrast, as in a fade. They are still, but show nothing."""
    grey = noise_sample(keys).mean(1).flatten(1)
    contrast = median((grey - median(grey, 1, keepdim=True)).abs(), 1)
    return (contrast < defaults.FADED_CONTRAST * median(contrast, 0)).view(-1, 1, 1, 1)


def _mode_in_light_of(scene: Tensor, keys: Tensor, stillness: Stillness) -> Mode:
    gain = light.gains(keys, scene)
    frames = light.lit(keys, 1 / gain)
    height, width = frames.shape[2:]
    patch = defaults.PATCH
    margins = (0, -width % patch, 0, -height % patch)

    def to_pixels(per_patch: Tensor) -> Tensor:
        enlarged = functional.interpolate(per_patch, scale_factor=patch, mode="bilinear")
        return enlarged[..., :height, :width]

    patches = functional.pixel_unshuffle(functional.pad(frames, margins, mode="replicate"), patch)
    weights = functional.pad(stillness.weights, margins, mode="replicate")
    weights = functional.avg_pool2d(weights, patch)
    support = _support(patches, weights, stillness.tolerance)
    score = to_pixels(box_mean(support * weights, 1))
    return Mode(frames, gain, to_pixels(support), score.max(0, keepdim=True).indices)


def _support(patches: Tensor, weights: Tensor, tolerance: Tensor) -> Tensor:
    """A kernel density over the frames at each place: the weight of the patches that are alike."""
    points = patches.flatten(2).permute(2, 0, 1).contiguous()
    # Centred, so that the expanded distances below do not cancel.
    points = points - points.mean(1, keepdim=True)
    lengths = points.square().sum(2, keepdim=True)
    distances = torch.baddbmm(lengths + lengths.mT, points, points.mT, alpha=-2)
    reach = defaults.SUPPORT_REACH * tolerance * points.shape[2]
    kernel = (1 - distances / reach).clamp_(0, 1).square_()
    kernel.diagonal(0, 1, 2).fill_(defaults.SELF_SUPPORT)
    return (kernel @ weights.flatten(2).permute(2, 0, 1))[..., 0].T.reshape(weights.shape)
