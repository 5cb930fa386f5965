"""A background that follows its scene from frame to frame, between full solves."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.rpca import step as rpca
from gpuseg.ops import nodata, resize
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import defaults, evidence, light
from gpuseg.pipelines.background.estimate import Estimate
from gpuseg.pipelines.background.ghosts import ghosts
from gpuseg.pipelines.background.measures import box_mean, coarse, mean_square
from gpuseg.pipelines.background.modes import explained_by
from gpuseg.pipelines.background.solving import Options


class Detection(NamedTuple):
    """For some frames: the masks, the light's `gain`, and the background's coarse `variation`."""

    masks: Tensor
    gain: Tensor
    variation: Tensor | None


class Observation(NamedTuple):
    """One frame to learn from, at the working size, with what was detected in it.

    Attributes:
        full_size: The frame at its own size, or None if that is the working size.
        duration: How many frames it stands for.
    """

    frame: Tensor
    full_size: Tensor | None
    valid: Tensor | None
    mask: Tensor
    gain: Tensor
    duration: int


class Activity(NamedTuple):
    """A coarse frame, and what is happening at each of its pixels.

    Attributes:
        is_covered: It is under the mask.
        is_still: It has stayed near one colour.
        is_calm: It has hardly changed since the last update, as is true of background but not of
            a person at rest.
    """

    frame: Tensor
    is_covered: Tensor
    is_still: Tensor
    is_calm: Tensor


class BackgroundModel:
    """The background of one scene. An object that rests for `hold` frames becomes part of it.

    Attributes:
        scene: The background at the working size.
        solution: Of the last full solve.
    """

    def __init__(self, estimate: Estimate, options: Options, hold: int) -> None:
        self._options = options
        self._hold = hold
        self.scene = estimate.scene
        self.solution = estimate.solution
        self._full_size = estimate.full_size
        self._noise = estimate.noise
        self._last_gain: Tensor | None = None
        # The rest is coarse. Each pixel has stayed near `_resting_color` for `_frames_still` frames.
        self._last_frame = estimate.coarse
        self._resting_color = estimate.coarse
        self._frames_still = torch.zeros_like(estimate.coarse[:, :1])
        self._frames_visible = torch.zeros_like(self._frames_still)
        self._refresh()

    @property
    def picture(self) -> Tensor:
        """The background at the frames' own size."""
        return self.scene if self._full_size is None else self._full_size

    @property
    def in_doubt(self) -> bool:
        """Whether some of the background has seldom been seen."""
        return bool(self._doubtful().float().mean() > defaults.DOUBTFUL_SHARE)

    def merge(self, estimate: Estimate) -> None:
        """Replace what is in doubt by a later full solve."""
        self.solution = estimate.solution
        to_own_light = 1 / light.gains(estimate.coarse, self._coarse)
        share = _resized_like(self._doubtful().to(self.scene), self.scene)
        scene = light.lit(estimate.scene, to_own_light)
        self._blend(scene, estimate.full_size, to_own_light, share)
        self._noise = self._noise.lerp(estimate.noise, share)
        self._refresh()

    def detect(self, frames: Tensor, valid: Tensor | None) -> Detection:
        """What hides the background in frames at the working size."""
        small = coarse(frames)
        gain = self.follow_light(small)
        variation = self.explain_variation(small, gain)
        if variation is not None:
            frames = frames - _resized_like(variation, frames)
        energy = self.weigh_evidence(frames, gain)
        saving = nodata.zeroed(energy.saving, valid)
        if self._options.smoothness == 0 or self._options.method == "plain":
            return Detection(saving > 0, gain, variation)
        border_cost = nodata.zeroed(energy.border_cost.mul_(self._options.smoothness), valid)
        masks = evidence.masks(saving, border_cost) > 0.5
        masks = evidence.trimmed(masks, frames, self.scene, gain)
        return Detection(masks, gain, variation)

    def follow_light(self, small: Tensor) -> Tensor:
        """The gain of each coarse frame. Where little background shows, it stays as it was."""
        gain = light.gains(small, self._coarse, self._last_gain)
        self._last_gain = gain[-1:]
        return gain

    def explain_variation(self, small: Tensor, gain: Tensor) -> Tensor | None:
        """What the low-rank part's modes explain of each coarse frame, in that frame's light."""
        if self.solution.modes is None:
            return None
        return explained_by(self.solution.modes, light.lit(small, 1 / gain) - self._coarse) * gain

    def weigh_evidence(self, frames: Tensor, gain: Tensor) -> evidence.MaskEnergy:
        """With a given threshold or the plain method, only the distance from the background counts."""
        if self._options.threshold is None and self._options.method == "masked":
            return evidence.weighed(frames, gain, self._reference, defaults.EVIDENCE)
        distances = rpca.distance(frames - light.lit(self.scene, gain))
        saving = rpca.saving_at(distances, self.solution.threshold)
        return evidence.MaskEnergy(saving, torch.ones_like(saving))

    def update(self, seen: Observation) -> None:
        """Follow slow changes where the background shows, and absorb what has become part of it."""
        to_own_light = 1 / seen.gain
        frame = light.lit(seen.frame, to_own_light)
        activity = self.track_activity(frame, seen)
        clear = _clear_background(activity, frame, seen)
        self.update_noise(frame, clear, seen.duration)
        share = clear * min(seen.duration / defaults.DRIFT_FRAMES, 1)
        absorbed = self.find_absorbed(activity)
        if absorbed is not None:
            replaced = _resized_like(absorbed.to(frame), frame)
            share = share.maximum(nodata.zeroed(replaced, seen.valid))
        self._blend(frame, seen.full_size, to_own_light, share)
        self._refresh()

    def track_activity(self, frame: Tensor, seen: Observation) -> Activity:
        """Count for how long each coarse pixel has been still, and has shown the background."""
        small = coarse(frame)
        is_covered = coarse(seen.mask.to(frame)) > defaults.COVERED_SHARE

        is_still = box_mean(mean_square(small - self._resting_color), 1) < self._tolerance
        self._resting_color = self._resting_color.where(is_still, small)
        self._frames_still = (self._frames_still + seen.duration) * is_still
        self._frames_visible = self._frames_visible + seen.duration * (is_still & ~is_covered)

        change = box_mean(mean_square(small - self._last_frame), defaults.CALM_RADIUS)
        is_calm = change < self._tolerance - (1 - defaults.CALM_SHARE) * defaults.ALIKE**2
        self._last_frame = small
        return Activity(small, is_covered, is_still, is_calm)

    def update_noise(self, frame: Tensor, clear: Tensor, duration: int) -> None:
        """A running mean of the clipped squared errors, where the background is `clear`."""
        limit = defaults.NOISE_CLIP * self._noise + defaults.ALIKE**2
        errors = mean_square(frame - self.scene).minimum(limit)
        rate = min(duration / defaults.NOISE_DRIFT_FRAMES, 1)
        self._noise = self._noise.lerp(errors, clear * rate)

    def find_absorbed(self, activity: Activity) -> Tensor | None:
        """The coarse mask of what becomes background at once, or None if nothing can.

        That is objects that have rested for long, ghosts, and a view that has changed altogether.
        """
        is_covered = activity.is_covered
        is_settled = self._frames_still >= min(defaults.SETTLING_FRAMES, self._hold)
        if not (is_covered & is_settled).any():
            return None
        has_rested = self._frames_still >= self._hold
        is_new_view = (is_covered & activity.is_calm).float().mean() > defaults.LOST_SHARE
        absorbed = is_covered & (has_rested | (is_settled & is_new_view))
        absorbed |= ghosts(activity.frame, self._coarse, is_covered, is_settled & activity.is_calm)
        may_join = is_settled | ~is_covered | dilated(absorbed, 1)
        return dilated(absorbed, defaults.ABSORBED_MARGIN) & may_join

    def _doubtful(self) -> Tensor:
        return self._frames_visible < defaults.CONFIRMING_FRAMES

    def _blend(
        self, scene: Tensor, full_size: Tensor | None, to_own_light: Tensor, share: Tensor
    ) -> None:
        """`scene` is in the model's light already. Never in place, since results hold `picture`."""
        self.scene = self.scene.lerp(scene, share)
        if full_size is not None:
            picture = light.lit(full_size, to_own_light)
            self._full_size = self.picture.lerp(picture, _resized_like(share, picture))

    def _refresh(self) -> None:
        """Recompute what follows from the scene and its noise."""
        self._coarse = coarse(self.scene)
        self._reference = evidence.Reference.of(self.scene, self._noise, defaults.EVIDENCE)
        self._tolerance = defaults.ALIKE**2 + self._noise.mean()


def _clear_background(activity: Activity, frame: Tensor, seen: Observation) -> Tensor:
    """In 0–1 at the working size: where the frame is still, and away from any object."""
    is_clear = ~dilated(activity.is_covered, 1) & activity.is_still
    return nodata.zeroed(_resized_like(is_clear.to(frame), frame) * ~seen.mask, seen.valid)


def _resized_like(image: Tensor, like: Tensor) -> Tensor:
    return resize.linear(image, like.shape[2:])
