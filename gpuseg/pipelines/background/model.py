"""A background that follows its scene from frame to frame, between full solves."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.rpca import step as rpca
from gpuseg.ops import nodata, resize
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import defaults, evidence, highlights, light, outlines, shadows
from gpuseg.pipelines.background.estimate import Estimate
from gpuseg.pipelines.background.ghosts import ghosts
from gpuseg.pipelines.background.levels import contrast_range
from gpuseg.pipelines.background.measures import box_mean, coarse, mean_square
from gpuseg.pipelines.background.modes import explained_by
from gpuseg.pipelines.background.options import Options, record_guess


class Detection(NamedTuple):
    """For some frames: the masks, the light's `gain`, and the background's coarse `variation`.

    Attributes:
        unclipped: The frames, with the background's own values where either of the two is clipped.
    """

    masks: Tensor
    unclipped: Tensor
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

    def __init__(self, estimate: Estimate, options: Options, hold: int, pixel_area: float) -> None:
        """`pixel_area` is that of a pixel at the working size, in the frames' own pixels."""
        self._pixel_area = pixel_area
        self._options = options
        self._hold = hold
        self.scene = estimate.scene
        self.solution = estimate.solution
        self._full_size = estimate.full_size
        self._noise = estimate.noise
        self._set_clipped(estimate.clipped)
        self._shaking_frames = 0
        self.white = estimate.white
        self._contrast_range = estimate.contrast_range
        self._shadows = shadows.ShadowCandidates(estimate.scene.shape[1])
        self._last_gain: Tensor | None = None
        # The rest is coarse. Each pixel has stayed near `_resting_color` for `_frames_still` frames.
        self._last_frame = estimate.coarse
        self._resting_color = estimate.coarse
        self._frames_still = torch.zeros_like(estimate.coarse[:, :1])
        self._frames_resting = torch.zeros_like(self._frames_still)
        self._frames_visible = torch.zeros_like(self._frames_still)
        self._refresh()
        for frame in estimate.examples:
            self.find_shadow_candidates(frame)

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
        self._set_clipped(estimate.clipped.where(share > 0.5, self._clipped))
        self._refresh()

    def expect_shake(self) -> None:
        """For a while, allow for what is left of a shake after a shift by whole pixels."""
        was_steady = self._shaking_frames <= 0
        self._shaking_frames = defaults.SHAKE_FRAMES
        if was_steady:
            self._refresh()

    def detect(self, frames: Tensor, valid: Tensor | None) -> Detection:
        """What hides the background in frames at the working size."""
        small = coarse(frames)
        gain = self.follow_light(small)
        self.follow_contrast(small, gain)
        frames = unclipped = self.unclip(frames, gain)
        variation = self.explain_variation(frames, gain)
        if variation is not None:
            frames = frames - _resized_like(variation, frames)
        energy = self.weigh_evidence(frames, gain)
        masks = self.find_masks(energy, frames, gain, valid)
        if self._weighs_evidence:
            masks = self.add_outlined(masks, nodata.zeroed(energy.difference, valid), frames, gain)
            masks = self.remove_hard_shadows(masks, frames, gain)
        return Detection(masks, unclipped, gain, variation)

    def follow_light(self, small: Tensor) -> Tensor:
        """The gain of each coarse frame. Where little background shows, it stays as it was."""
        gain = light.gains(small, self._coarse, self._last_gain)
        self._last_gain = gain[-1:]
        return gain

    def explain_variation(self, frames: Tensor, gain: Tensor) -> Tensor | None:
        """What the low-rank part's modes explain of each frame, coarsely and in that frame's light."""
        if self.solution.modes is None:
            return None
        residual = light.lit(coarse(frames), 1 / gain) - self._coarse
        return explained_by(self.solution.modes, residual) * gain

    def follow_contrast(self, small: Tensor, gain: Tensor) -> None:
        """The thresholds rise at once with the contrast of what moves, and sink slowly."""
        seen = float(contrast_range(light.lit(small, 1 / gain) - self._coarse))
        self._contrast_range = max(self._contrast_range, seen)

    def unclip(self, frames: Tensor, gain: Tensor) -> Tensor:
        """The frames without the differences that clipping alone explains."""
        self.white = self.white.maximum(frames.amax())
        # Nothing is clipped that was not, and what was is still at the top.
        excess = (gain.amax() - 1) * self.white
        shortfall = self.white - gain.amin() * self._lowest_clipped
        if excess.maximum(shortfall) < 2 * defaults.CLIPPED_MARGIN:
            return frames
        expected = light.lit(self.scene, gain)
        recorded = highlights.as_recorded(expected, frames, self.white, self._clipped)
        return expected.sub_(recorded).add_(frames)

    def weigh_evidence(self, frames: Tensor, gain: Tensor) -> evidence.MaskEnergy:
        """With a given threshold or the plain method, only the distance from the background counts."""
        if self._weighs_evidence:
            numbers = defaults.EVIDENCE
            if not self._options.guesses.allows("shadow"):
                numbers = numbers._replace(darkest_shadow=0)
            return evidence.weighed(frames, gain, self._reference, numbers, self._level)
        distances = rpca.distance(frames - light.lit(self.scene, gain))
        saving = rpca.saving_at(distances, self.solution.threshold)
        return evidence.MaskEnergy(saving, torch.ones_like(saving), distances.square())

    def find_masks(
        self, energy: evidence.MaskEnergy, frames: Tensor, gain: Tensor, valid: Tensor | None
    ) -> Tensor:
        """The masks of least energy."""
        saving = nodata.zeroed(energy.saving, valid)
        if self._options.smoothness == 0 or self._options.method == "plain":
            return saving > 0
        border_cost = nodata.zeroed(energy.border_cost.mul_(self._options.smoothness), valid)
        masks = evidence.masks(saving, border_cost) > 0.5
        return evidence.trimmed(masks, frames, self.scene, gain, self._level)

    def add_outlined(
        self, masks: Tensor, differences: Tensor, frames: Tensor, gain: Tensor
    ) -> Tensor:
        """With the faint, small and thin things that they lack."""
        may_be_shadow = self._options.guesses.allows("shadow")
        caster = defaults.CASTER_CONTRAST * self._contrast_range / defaults.RANGE_PER_CONTRAST
        limits = outlines.Limits(
            area=defaults.LEAST_AREA / self._pixel_area,
            evidence=defaults.LEAST_EVIDENCE * self._options.smoothness,
            faintest_caster=caster if may_be_shadow else 0,
            drops_ghosts=self._options.guesses.allows("ghost"),
        )
        comparison = outlines.Comparison(frames, gain, self.scene, differences, self._faintest)
        found = outlines.outlined(comparison, masks, limits)
        if may_be_shadow and found.saw_soft_change:
            record_guess("shadow")
        return masks | found.masks

    def remove_hard_shadows(self, masks: Tensor, frames: Tensor, gain: Tensor) -> Tensor:
        """Nothing is removed until the scene has shown that it has such shadows."""
        attenuation = self._shadows.attenuation()
        if attenuation is None:
            return masks
        record_guess("shadow")
        relit = light.lit(frames, 1 / gain)
        return masks & ~shadows.hard_shadows(masks, relit, self._reference, attenuation)

    def find_shadow_candidates(self, frame: Tensor) -> None:
        """Gather evidence of hard shadows from a frame in the background's light."""
        if self._weighs_evidence and self._options.guesses.allows("shadow"):
            self._shadows.add(frame, self._reference)

    def update(self, seen: Observation) -> None:
        """Follow slow changes where the background shows, and absorb what has become part of it."""
        to_own_light = 1 / seen.gain
        frame = light.lit(seen.frame, to_own_light)
        self._contrast_range *= 1 - seen.duration / defaults.LEVEL_FRAMES
        self._shadows.fade(1 - seen.duration / defaults.SHADOW_FRAMES)
        self._shaking_frames -= seen.duration
        if seen.mask.sum() > defaults.NOTED_SHARE * seen.mask.numel():
            self.find_shadow_candidates(frame)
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
        masked_share = coarse(seen.mask.to(frame))
        is_covered = masked_share > defaults.COVERED_SHARE

        is_still = box_mean(mean_square(small - self._resting_color), 1) < self._tolerance
        self._resting_color = self._resting_color.where(is_still, small)
        self._frames_still = (self._frames_still + seen.duration) * is_still
        # A faint or tiny thing does not disturb a coarse pixel, so it rests only while it is masked.
        is_resting = is_still & (masked_share > 0)
        self._frames_resting = (self._frames_resting + seen.duration) * is_resting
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
        has_rested = self._frames_resting >= self._hold
        if not (has_rested | (is_covered & is_settled)).any():
            return None
        is_new_view = (is_covered & activity.is_calm).float().mean() > defaults.LOST_SHARE
        absorbed = has_rested | (is_covered & is_settled & is_new_view)
        absorbed |= self.find_ghosts(activity, is_settled)
        may_join = is_settled | ~is_covered | dilated(absorbed, 1)
        return dilated(absorbed, defaults.ABSORBED_MARGIN) & may_join

    def find_ghosts(self, activity: Activity, is_settled: Tensor) -> Tensor:
        """Where something that was taken for background has left."""
        if not self._options.guesses.allows("ghost"):
            return torch.zeros_like(is_settled)
        is_calm = is_settled & activity.is_calm
        found = ghosts(activity.frame, self._coarse, activity.is_covered, is_calm)
        if found.float().mean() > defaults.NOTED_SHARE:
            record_guess("ghost")
        return found

    @property
    def _level(self) -> float:
        """The range that the mask's thresholds are shares of."""
        return max(min(self._contrast_range, float(self.white)), 1)

    @property
    def _weighs_evidence(self) -> bool:
        return self._options.threshold is None and self._options.method != "plain"

    def _set_clipped(self, clipped: Tensor) -> None:
        self._clipped = clipped
        self._lowest_clipped = self.scene.where(clipped, torch.inf).amin()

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
        self._reference = evidence.Reference.of(
            self.scene, self._noise, defaults.EVIDENCE, shakes=self._shaking_frames > 0
        )
        self._faintest = self._reference.faintest()
        self._tolerance = defaults.ALIKE**2 + self._noise.mean()


def _clear_background(activity: Activity, frame: Tensor, seen: Observation) -> Tensor:
    """In 0–1 at the working size: where the frame is still, and away from any object."""
    is_clear = ~dilated(activity.is_covered, 1) & activity.is_still
    return nodata.zeroed(_resized_like(is_clear.to(frame), frame) * ~seen.mask, seen.valid)


def _resized_like(image: Tensor, like: Tensor) -> Tensor:
    return resize.linear(image, like.shape[2:])
