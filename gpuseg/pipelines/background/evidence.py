"""The mask's step for single frames: what speaks for an object at each pixel, and the mask that follows."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import execution
from gpuseg.ops import partition, resize
from gpuseg.ops.grid import Grid
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import light, start
from gpuseg.pipelines.background.defaults import ALIKE, Evidence
from gpuseg.runtime import backend
from gpuseg_kernels.evidence import EVIDENCE

# Noise is weaker by about these factors in the colour and the slope of a softened picture.
_COLOR_NOISE, _SLOPE_NOISE = 0.3, 0.25
_COARSE_STEPS, _FINE_STEPS = 16, 4
_LEAST_SIDE = 16
# A halo is this wide. Its pixels differ by under this share of the object's difference, and by under
# this many times `ALIKE`.
_HALO, _FAINT, _NEAR = 2, 0.2, 2.0
_CHEAPEST_BORDER = 0.2


class Reference(NamedTuple):
    """What frames are compared with.

    Attributes:
        scene: Softened, and with the glare added.
        sums: Its brightness, the mean of its squares, and the brightness's two slopes.
        sensitivity: The inverse squares of the thresholds of brightness, colour and texture.
    """

    scene: Tensor
    sums: Tensor
    sensitivity: Tensor

    @classmethod
    def of(cls, scene: Tensor, noise: Tensor, numbers: Evidence) -> "Reference":
        soft = softened(scene) + light.GLARE
        known = soft.mean(1, keepdim=True).clamp(min=light.GLARE)
        down, across = _gradient(known)
        sums = torch.cat([known, (soft * soft).mean(1, keepdim=True), down, across], 1)
        doubt = numbers.per_noise**2 * softened(noise) + numbers.per_slope**2 * (
            down**2 + across**2
        )
        parts = (
            (numbers.brightness, 1),
            (numbers.color, _COLOR_NOISE),
            (numbers.texture, _SLOPE_NOISE),
        )
        return cls(
            soft.contiguous(),
            sums,
            1 / torch.cat([least**2 + share * doubt for least, share in parts], 1),
        )


def softened(image: Tensor) -> Tensor:
    """By the filter (1, 6, 1) / 8 along each axis."""
    x = functional.pad(image, (1, 1, 1, 1), mode="replicate")
    x = torch.add(x[..., :-2, :] + x[..., 2:, :], x[..., 1:-1, :], alpha=6)
    return torch.add(x[..., :-2] + x[..., 2:], x[..., 1:-1], alpha=6).div_(64)


def _gradient(image: Tensor) -> tuple[Tensor, Tensor]:
    x = functional.pad(image, (1, 1, 1, 1), mode="replicate")
    return (x[..., 2:, 1:-1] - x[..., :-2, 1:-1]) / 2, (x[..., 1:-1, 2:] - x[..., 1:-1, :-2]) / 2


def weighed(
    frames: Tensor, gain: Tensor, reference: Reference, numbers: Evidence
) -> tuple[Tensor, Tensor]:
    """What each pixel saves by joining the mask, and what a border through it costs."""
    if kernels := backend.kernels(EVIDENCE, frames):
        work = frames.new_empty(5, len(frames), *frames.shape[2:])
        scene, gain = reference.scene[0], gain.flatten(1).contiguous()
        kernels.soften(frames.contiguous(), gain, scene, light.GLARE, work)
        constants = frames.new_tensor([*numbers[-6:], _CHEAPEST_BORDER, len(scene)])
        kernels.weigh(work, reference.sums[0], reference.sensitivity[0], constants)
        return work[3, :, None], work[4, :, None]
    seen = (softened(frames) + light.GLARE) / gain
    bright, known = seen.mean(1, keepdim=True).clamp(min=light.GLARE), reference.sums[:, :1]
    ratio, middle = bright / known, (bright + known) / 2
    color = (seen - ratio * reference.scene).square().mean(1, keepdim=True)
    pairs = zip(_gradient(bright), reference.sums[:, 2:].split(1, 1), strict=True)
    texture = sum((known * own - bright * other) ** 2 for own, other in pairs) / middle**2
    # A soft shadow takes some of the light, and takes it evenly.
    depth = ((torch.minimum(ratio, 1 / ratio) - 1 + numbers.darkest_shadow) * 5).clamp(0, 1)
    shadow = depth / (1 + texture / (numbers.shadow_slope * middle) ** 2)
    by_brightness, by_color, by_texture = reference.sensitivity.split(1, 1)
    loudness = (bright - known) ** 2 * by_brightness
    loudness = loudness / (1 + shadow * loudness / (1 - numbers.shadow_margin) ** 2)
    distance = (loudness + color * by_color + texture * by_texture).sqrt()
    cost = _CHEAPEST_BORDER + (1 - _CHEAPEST_BORDER) / (1 + texture / numbers.edge**2)
    return (distance - 1).clamp(max=numbers.surest), cost * numbers.stiffness


def masks(saving: Tensor, cost: Tensor) -> Tensor:
    """The soft masks of least energy: found at half the size, and then their borders at the whole."""
    if min(saving.shape[2:]) < _LEAST_SIDE:
        return _descended((saving > 0).to(saving), saving, cost, _COARSE_STEPS)
    small = 2 * resize.halve(saving)
    rough = _descended((small > 0).to(small), small, resize.halve(cost), _COARSE_STEPS)
    rows, columns = (slice(None),) * 2 if execution.is_queued(rough) else _box(rough > 0.05)
    whole = torch.zeros_like(saving)
    box: Any = (
        ...,
        *(slice(x.start and 2 * x.start, x.stop and 2 * x.stop) for x in (rows, columns)),
    )
    if whole[box].numel():
        mask = functional.interpolate(rough[..., rows, columns], scale_factor=2, mode="bilinear")
        mask = mask[..., : whole[box].shape[2], : whole[box].shape[3]]
        whole[box] = _descended(mask, saving[box], cost[box], _FINE_STEPS)
    return whole


def trimmed(mask: Tensor, frames: Tensor, scene: Tensor, gain: Tensor) -> Tensor:
    """Without the halo that softening leaves: rim pixels far nearer the scene than those beside them."""
    if kernels := backend.kernels(EVIDENCE, frames):
        for _ in range(_HALO):
            before, mask = mask.contiguous(), mask.clone(memory_format=torch.contiguous_format)
            constants = frames.new_tensor([light.GLARE, _FAINT**2, ALIKE**2 * _NEAR**2])
            kernels.trim(
                before,
                frames.contiguous(),
                scene[0].contiguous(),
                gain.flatten(1).contiguous(),
                constants,
                mask,
            )
        return mask
    distances = start.squares(frames - light.lit(scene, gain))
    is_faint = distances < (_FAINT**2 * dilated(distances, _HALO)).clamp(max=(ALIKE * _NEAR) ** 2)
    for _ in range(_HALO):
        mask = mask & ~(is_faint & dilated(~mask, 1))
    return mask


def _descended(mask: Tensor, saving: Tensor, cost: Tensor, steps: int) -> Tensor:
    flux = mask.new_zeros(len(mask), 2, *mask.shape[1:])
    return partition.descend(mask, flux, saving, cost, Grid.of(mask), steps)[0]


def _box(masks: Tensor) -> tuple[slice, ...]:
    """The rows and the columns that hold all of them, with a margin."""
    somewhere = masks.amax((0, 1)).numpy()
    found = (somewhere.max(axis).nonzero()[0] for axis in (1, 0))
    return tuple(slice(max(x[0] - 2, 0), x[-1] + 3) if len(x) else slice(0, 0) for x in found)
