"""A background that is kept up to date from frame to frame, between full solves."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.methods.rpca import step
from gpuseg.ops import nodata, resize
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import evidence, light, pipeline, start
from gpuseg.pipelines.background.defaults import ALIKE, EVIDENCE
from gpuseg.pipelines.background.ghosts import ghosts

# In frames: how long the background and its noise take to follow a change where nothing is masked,
# how long a ghost must be still, and for how long ground must have shown to be beyond doubt.
_DRIFT, _NOISE_DRIFT, _SETTLING, _CONFIRMED = 250, 100, 8, 24
# If more than this share is masked and still, the camera looks at something else.
_LOST = 0.75
# Uncovered ground changes by less than this share of what a resting object may, in squares.
_CALM = 0.15
# With more than this share masked, the low-rank part's changes are mostly those of missed objects.
_CROWDED = 0.3
_MOST_MODES, _MODE_FITS = 3, 3


class Found(NamedTuple):
    """For some frames: the masks, the light's `gain`, and the coarse rest of the background's change."""

    masks: Tensor
    gain: Tensor
    change: Tensor | None


class Ground:
    """The state of one scene. `scene` is at the working size, and `picture` at the frames' own."""

    def __init__(self, options: pipeline.Options, hold: int, large: bool) -> None:
        self._options, self._hold, self._large = options, hold, large
        self._gain: Tensor | None = None
        self._confirmed: Tensor | None = None

    @property
    def in_doubt(self) -> bool:
        """Whether some of the background has seldom been seen."""
        return self._confirmed is None or bool((self._confirmed < _CONFIRMED).float().mean() > 0.01)

    def solve(self, first: start.Start, keys: Iterable[Tensor], whole: Iterable[Tensor]) -> None:
        """Masked RPCA on the key frames. It replaces what is in doubt."""
        guess = first.scene.expand_as(first.level)
        state, converged, iterations = pipeline.solve(first.level, guess, self._options)
        self.converged, self.iterations = converged[0], iterations[0]
        self._level = pipeline.level_for(first.level - guess, self._options.threshold)
        is_open = state.mask.mean() < _CROWDED
        self._modes = _modes(state.background[0], self._options.steadiness) if is_open else None
        scene, noise = first.averaged(keys)
        picture = first.averaged(whole, with_noise=False)[0] if self._large else scene
        if self._confirmed is None:
            self.scene, self._noise, self.picture = scene, noise, picture
            self._steady = self._last = first.scene
            self._confirmed, self._age = (torch.zeros_like(first.weights[:1]) for _ in range(2))
        else:
            back = 1 / light.gains(first.scene, self._small)
            share = _enlarged((self._confirmed < _CONFIRMED).to(scene), scene)
            self._blend(light.lit(scene, back), light.lit(picture, back), share)
            self._noise = self._noise.lerp(noise, share)
        self._refresh()

    def find(self, frames: Tensor, valid: Tensor | None) -> Found:
        """What hides the background in frames at the working size."""
        small, change = start.coarse(frames), None
        gain = light.gains(small, self._small, self._gain)
        self._gain = gain[-1:]
        if self._modes is not None:
            change = _fitted(light.lit(small, 1 / gain) - self._small, self._modes) * gain
            frames = frames - _enlarged(change, frames)
        threshold, smoothness, _, method, *_ = self._options
        if threshold is None and method == "masked":
            saving, cost = evidence.weighed(frames, gain, self._reference, EVIDENCE)
        else:
            saving = (step.distance(frames - light.lit(self.scene, gain)) / self._level - 1).clamp(
                max=3
            )
            cost = torch.ones_like(saving)
        saving = nodata.zeroed(saving, valid)
        if smoothness == 0 or method == "plain":
            return Found(saving > 0, gain, change)
        masks = evidence.masks(saving, nodata.zeroed(cost.mul_(smoothness), valid)) > 0.5
        return Found(evidence.trimmed(masks, frames, self.scene, gain), gain, change)

    def learn(
        self, frame: Tensor, whole: Tensor, found: Found, valid: Tensor | None, count: int
    ) -> None:
        """From the last `frame` that was given to `find`, which stands for `count` frames."""
        assert self._confirmed is not None
        back, mask = 1 / found.gain[-1:], found.masks[-1:]
        level = light.lit(frame, back)
        small, covered = start.coarse(level), start.coarse(mask.to(level)) > 0.3
        is_still = start.around(start.squares(small - self._steady), 1) < self._alike
        self._steady, self._age = (
            self._steady.where(is_still, small),
            (self._age + count) * is_still,
        )
        self._confirmed = self._confirmed + count * (is_still & ~covered)

        is_calm = (
            start.around(start.squares(small - self._last), 2)
            < self._alike - (1 - _CALM) * ALIKE**2
        )
        self._last = small

        clear = nodata.zeroed(
            _enlarged((~dilated(covered, 1) & is_still).to(level), level) * ~mask, valid
        )
        errors = start.squares(level - self.scene).minimum(9 * self._noise + ALIKE**2)
        self._noise = self._noise.lerp(errors, clear * min(count / _NOISE_DRIFT, 1))
        share, settled = clear * min(count / _DRIFT, 1), self._age >= min(_SETTLING, self._hold)
        if (covered & settled).any():
            is_lost = (covered & is_calm).float().mean() > _LOST
            taken = covered & ((self._age >= self._hold) | (settled & is_lost))
            taken |= ghosts(small, self._small, covered, settled & is_calm)
            taken = dilated(taken, 2) & (settled | ~covered | dilated(taken, 1))
            share = share.maximum(nodata.zeroed(_enlarged(taken.to(level), level), valid))
        self._blend(level, light.lit(whole, back) if self._large else level, share)
        self._refresh()

    def _blend(self, scene: Tensor, picture: Tensor, share: Tensor) -> None:
        """Never in place, since results hold on to `picture`."""
        self.scene = self.scene.lerp(scene, share)
        self.picture = (
            self.picture.lerp(picture, _enlarged(share, picture)) if self._large else self.scene
        )

    def _refresh(self) -> None:
        self._small = start.coarse(self.scene)
        self._reference = evidence.Reference.of(self.scene, self._noise, EVIDENCE)
        self._alike = ALIKE**2 + self._noise.mean()


def _enlarged(image: Tensor, like: Tensor) -> Tensor:
    return resize.linear(image, like.shape[2:])


def _modes(backgrounds: Tensor, steadiness: float) -> Tensor | None:
    """The unit patterns by which the low-rank part varies, if it does."""
    rows = (backgrounds - backgrounds.mean(0)).flatten(1)
    powers, vectors = torch.linalg.eigh(rows @ rows.T)
    count = min(int((powers > steadiness**2 * rows.shape[1]).sum()), _MOST_MODES)
    if count == 0:
        return None
    return functional.normalize(vectors[:, -count:].T @ rows).view(count, *backgrounds.shape[1:])


def _fitted(residual: Tensor, modes: Tensor) -> Tensor:
    """The part of each residual that `modes` explain, by least squares that pass over objects."""
    rows, fit = modes.flatten(1), torch.zeros_like(residual)
    ridge = 0.01 * torch.eye(len(modes), dtype=rows.dtype, device=rows.device)
    for _ in range(_MODE_FITS):
        weights = (1 + start.squares(residual - fit) / (2 * ALIKE) ** 2) ** -2
        weighted = (weights[:, None] * modes).flatten(2)
        shares = torch.linalg.solve(
            weighted @ rows.T + ridge, weighted @ residual.flatten(1)[..., None]
        )
        fit = (shares[..., 0] @ rows).view_as(residual)
    return fit
