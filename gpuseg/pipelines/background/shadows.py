"""Hard shadows. One source of light dims all of them alike, and the background's texture shows in them.

No opaque thing shows that texture, so a dark animal or a grey car is no evidence of a shadow.
"""

import math

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.background import defaults, evidence
from gpuseg.pipelines.background.measures import box_mean, mean_square


class ShadowCandidates:
    """For each depth of darkening, how well the darkened pixels keep the background's texture."""

    def __init__(self, channels: int) -> None:
        self._counts = np.zeros(defaults.SHADOW_BINS)
        self._agreements = np.zeros(defaults.SHADOW_BINS)
        self._attenuations = np.zeros((channels, defaults.SHADOW_BINS))

    def add(self, frame: Tensor, reference: evidence.Reference) -> None:
        """One frame `(1, C, H, W)` in the background's light."""
        soft = evidence.softened(frame) + defaults.GLARE
        brightness = evidence.brightness_of(soft)
        ratio = brightness / reference.sums[:, :1]
        slopes = reference.sums[:, 1:3] * ratio
        power = slopes.square().sum(1, keepdim=True)
        depth = ratio.log() / math.log(defaults.DEEPEST_SHADOW)
        is_dark = eroded(ratio < defaults.FAINTEST_HARD_SHADOW, 1) & (depth < 1)
        is_textured = power > defaults.SHADOW_TEXTURE**2 + reference.noise / 2
        rows, columns = (is_dark & is_textured)[0, 0].nonzero().unbind(1)
        if len(rows) == 0:
            return

        def at(image: Tensor) -> Array:
            return image[0, :, rows, columns].numpy(force=True)

        expected, seen = at(slopes), at(torch.cat(evidence.gradient(brightness), 1))
        agreement = 2 * (expected * seen).sum(0) / (expected**2 + seen**2).sum(0)
        bins = (at(depth)[0] * defaults.SHADOW_BINS).astype(int)
        self._counts += np.bincount(bins, None, defaults.SHADOW_BINS)
        self._agreements += np.bincount(bins, agreement, defaults.SHADOW_BINS)
        for total, ratios in zip(self._attenuations, at(soft) / at(reference.scene), strict=True):
            total += np.bincount(bins, agreement * ratios, defaults.SHADOW_BINS)

    def fade(self, share: float) -> None:
        """Keep this share of the evidence, since the sun moves and sets."""
        self._counts *= share
        self._agreements *= share
        self._attenuations *= share

    def attenuation(self) -> Array | None:
        """The share of each channel's light that a hard shadow leaves, if the scene has any."""
        peak = int(self._agreements.argmax())
        near = slice(max(peak - 1, 0), peak + 2)
        agreement = self._agreements[near].sum()
        least = defaults.SHADOW_AGREEMENT * self._counts[near].sum()
        if agreement < max(least, defaults.LEAST_SHADOW_PIXELS):
            return None
        attenuation: Array = self._attenuations[:, near].sum(1) / agreement
        # Soft shadows have no depth of their own, and are commonest at the faintest.
        if attenuation.mean() > defaults.HARD_SHADOW:
            return None
        return attenuation


def hard_shadows(
    masks: Tensor, frames: Tensor, reference: evidence.Reference, attenuation: Array
) -> Tensor:
    """The parts of `masks` that are shadow, for `frames` in the background's light."""
    soft = evidence.softened(frames) + defaults.GLARE
    shaded = reference.scene * frames.new_tensor(attenuation).view(-1, 1, 1)
    shake = reference.sums[:, 1:3].square().sum(1, keepdim=True) * float(attenuation.mean()) ** 2
    tolerance = defaults.SHADOW_TOLERANCE**2 * mean_square(shaded) + shake
    tolerance = tolerance + defaults.SHADOW_NOISE * reference.noise
    matches = masks & (box_mean(mean_square(soft - shaded) / tolerance, 1) < 1)
    umbra = _cast_by_objects(dilated(eroded(matches, 1), 1), masks)

    # In the penumbra, the colour lies between the shaded and the lit one.
    step = reference.scene - shaded
    lit_share = ((soft - shaded) * step).mean(1, keepdim=True) / mean_square(step)
    is_between = mean_square(soft - shaded - lit_share.clamp(0, 1) * step) < tolerance
    near_umbra = dilated(umbra, defaults.PENUMBRA)
    rest = masks & ~umbra & ~(near_umbra & is_between)
    # What is left of a shadow's rim is thin.
    return masks & near_umbra & ~dilated(eroded(rest, 1), 1) | umbra


def _cast_by_objects(matches: Tensor, masks: Tensor) -> Tensor:
    """The pieces of `matches` that border both on an object and on the lit background.

    One that borders on no object is itself a dark object. One that an object encloses is part of it.
    """
    from scipy import ndimage

    reach = defaults.PENUMBRA + 1
    objects = eroded(masks & ~dilated(matches, 1), 2)
    maps = [
        matches,
        matches & ~eroded(matches, 1),
        dilated(objects, reach + 1),
        dilated(~masks, reach),
    ]
    planes = torch.cat(maps, 1).numpy(force=True)
    for match, rim, by_object, by_background in planes:
        pieces, count = ndimage.label(match)
        owners = pieces[rim]
        length = np.bincount(owners, None, count + 1)
        is_cast = np.bincount(owners, by_object[rim], count + 1) > 0
        is_open = (
            np.bincount(owners, by_background[rim], count + 1) > defaults.SHADOW_OPEN_RIM * length
        )
        match[match] = (is_cast & is_open)[pieces[match]]
    return torch.from_numpy(planes[:, :1]).to(masks.device)
