"""The mask's step for single frames: the evidence of an object at each pixel, and the mask from it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import execution
from gpuseg.core.tensors import Array
from gpuseg.ops import partition, resize
from gpuseg.ops.filters import slopes
from gpuseg.ops.grid import Grid
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.background import defaults, light
from gpuseg.pipelines.background.defaults import Evidence
from gpuseg.pipelines.background.measures import mean_square, noise_sample
from gpuseg.runtime import backend
from gpuseg.runtime.deterministic import median
from gpuseg_kernels.evidence import EVIDENCE, EvidenceKernels


class Reference(NamedTuple):
    """What frames are compared with.

    Attributes:
        scene: Softened, and with the glare added.
        sums: Its brightness, the brightness's two slopes, and the mean of its squares.
        noise: The softened variance of each pixel.
        misfit: The variance that a slight shake and an error of the light add.
    """

    scene: Tensor
    sums: Tensor
    noise: Tensor
    misfit: Tensor

    @classmethod
    def of(
        cls, scene: Tensor, noise: Tensor, numbers: Evidence, *, shakes: bool = False
    ) -> "Reference":
        soft = softened(scene) + defaults.GLARE
        brightness = brightness_of(soft)
        down, across = gradient(brightness)
        sums = torch.cat([brightness, down, across, mean_square(soft)], 1)

        from_shake = numbers.per_slope**2 * (down**2 + across**2)
        if shakes:
            from_shake += (defaults.SHAKE_LEFT * dilated(slopes(scene), 1)) ** 2
        usual = median(noise_sample(noise_sample(brightness)).flatten(), 0)
        from_light = (defaults.LIGHT_ERROR * (brightness - usual)) ** 2
        return cls(soft.contiguous(), sums, softened(noise), from_shake + from_light)

    def sensitivity(self, numbers: Evidence) -> Tensor:
        """The inverse squares of the thresholds of brightness, colour and texture."""
        variance = torch.add(self.misfit, self.noise, alpha=numbers.per_noise**2)
        squared_thresholds = [
            numbers.brightness**2 + variance,
            numbers.color**2 + defaults.COLOR_NOISE * variance,
            numbers.texture**2 + defaults.SLOPE_NOISE * variance,
        ]
        return 1 / torch.cat(squared_thresholds, 1)

    def faintest(self) -> Tensor:
        """The least squared difference that is more than noise."""
        variance = torch.add(
            dilated(self.misfit, defaults.FAINT_REACH),
            self.noise,
            alpha=defaults.FAINT_PER_NOISE**2,
        )
        return variance + defaults.FAINTEST**2


class MaskEnergy(NamedTuple):
    """What each pixel saves by joining the mask, and what a border through it costs.

    Attributes:
        difference: The mean square of the softened difference from the background.
    """

    saving: Tensor
    border_cost: Tensor
    difference: Tensor


def softened(image: Tensor) -> Tensor:
    """By the filter (1, 6, 1) / 8 along each axis."""
    padded = functional.pad(image, (1, 1, 1, 1), mode="replicate")
    rows = torch.add(padded[..., :-2, :] + padded[..., 2:, :], padded[..., 1:-1, :], alpha=6)
    return torch.add(rows[..., :-2] + rows[..., 2:], rows[..., 1:-1], alpha=6).div_(64)


def weighed(
    frames: Tensor, gain: Tensor, reference: Reference, numbers: Evidence, level: float
) -> MaskEnergy:
    """From the differences in brightness, colour and texture, with soft shadows discounted.

    The levels among the `numbers` are shares of `level`.
    """
    numbers = numbers._replace(
        brightness=level * numbers.brightness,
        color=level * numbers.color,
        texture=level * numbers.texture,
        edge=level * numbers.edge,
    )
    if kernels := backend.kernels(EVIDENCE, frames):
        return _weighed_fused(kernels, frames, gain, reference, numbers, level)
    scene_brightness, scene_down, scene_across, _ = reference.sums.split(1, 1)
    by_brightness, by_color, by_texture = reference.sensitivity(numbers).split(1, 1)
    frame = (softened(frames) + defaults.GLARE) / gain
    brightness = brightness_of(frame)
    ratio = brightness / scene_brightness
    mean_brightness = (brightness + scene_brightness) / 2

    color = (frame - ratio * reference.scene).square().mean(1, keepdim=True)
    down, across = gradient(brightness)
    texture_down = (scene_brightness * down - brightness * scene_down) ** 2
    texture_across = (scene_brightness * across - brightness * scene_across) ** 2
    texture = (texture_down + texture_across) / mean_brightness**2

    # A soft shadow takes some of the light, and takes it evenly. Above `level`, values are more
    # likely an offset than light.
    change = brightness - scene_brightness
    lost_share = change.abs() / brightness.maximum(scene_brightness).clamp(max=level)
    is_shallow = ((numbers.darkest_shadow - lost_share) * defaults.SHADOW_STEEPNESS).clamp(0, 1)
    even_slope = numbers.shadow_slope * mean_brightness.clamp(max=level)
    shadow = is_shallow / (1 + texture / even_slope**2)
    contrast = change**2 * by_brightness
    discounted = contrast / (1 + shadow * contrast / (1 - numbers.shadow_margin) ** 2)

    distance = (discounted + color * by_color + texture * by_texture).sqrt()
    cheapest = defaults.CHEAPEST_BORDER
    border_cost = cheapest + (1 - cheapest) / (1 + texture / numbers.edge**2)
    saving = (distance - 1).clamp(max=numbers.surest)
    return MaskEnergy(saving, border_cost * numbers.stiffness, mean_square(frame - reference.scene))


def _weighed_fused(
    kernels: EvidenceKernels,
    frames: Tensor,
    gain: Tensor,
    reference: Reference,
    numbers: Evidence,
    level: float,
) -> MaskEnergy:
    count, _, height, width = frames.shape
    # Three planes of sums from the first kernel, and then the two results.
    work = frames.new_empty(5, count, height, width)
    gain = gain.flatten(1).contiguous()
    kernels.soften(frames.contiguous(), gain, reference.scene[0], defaults.GLARE, work)
    constants = [
        numbers.darkest_shadow,
        numbers.shadow_slope,
        numbers.shadow_margin,
        numbers.surest,
        numbers.edge,
        numbers.stiffness,
        defaults.CHEAPEST_BORDER,
        level,
    ]
    kernels.weigh(
        work, reference.sums[0], reference.sensitivity(numbers)[0], frames.new_tensor(constants)
    )
    return MaskEnergy(
        saving=work[3, :, None], border_cost=work[4, :, None], difference=work[1, :, None]
    )


def masks(saving: Tensor, border_cost: Tensor) -> Tensor:
    """The soft masks of least energy: found at half the size, and then refined at the whole."""
    if min(saving.shape[2:]) < defaults.LEAST_HALVED_SIDE:
        return _descend((saving > 0).to(saving), saving, border_cost, defaults.COARSE_STEPS)
    # Halving leaves a quarter of the area but half of the border.
    half_saving = 2 * resize.halve(saving)
    initial = (half_saving > 0).to(half_saving)
    rough = _descend(initial, half_saving, resize.halve(border_cost), defaults.COARSE_STEPS)

    rows, columns = _occupied_box(rough)
    box = (..., _doubled(rows), _doubled(columns))
    result = torch.zeros_like(saving)
    if result[box].numel() == 0:
        return result
    height, width = result[box].shape[2:]
    enlarged = functional.interpolate(rough[..., rows, columns], scale_factor=2, mode="bilinear")
    enlarged = enlarged[..., :height, :width]
    result[box] = _descend(enlarged, saving[box], border_cost[box], defaults.FINE_STEPS)
    return result


def trimmed(mask: Tensor, frames: Tensor, scene: Tensor, gain: Tensor, level: float) -> Tensor:
    """Without the halo that softening leaves: rim pixels far nearer the scene than those beside them."""
    most = (level * defaults.ALIKE * defaults.HALO_DISTANCE) ** 2
    if kernels := backend.kernels(EVIDENCE, frames):
        return _trimmed_fused(kernels, mask, frames, scene, gain, most)
    distances = mean_square(frames - light.lit(scene, gain))
    limit = defaults.HALO_FAINTNESS**2 * dilated(distances, defaults.HALO)
    is_faint = distances < limit.clamp(max=most)
    for _ in range(defaults.HALO):
        mask = mask & ~(is_faint & dilated(~mask, 1))
    return mask


def _trimmed_fused(
    kernels: EvidenceKernels, mask: Tensor, frames: Tensor, scene: Tensor, gain: Tensor, most: float
) -> Tensor:
    constants = frames.new_tensor([defaults.GLARE, defaults.HALO_FAINTNESS**2, most])
    frames = frames.contiguous()
    scene = scene[0].contiguous()
    gain = gain.flatten(1).contiguous()
    for _ in range(defaults.HALO):
        before = mask.contiguous()
        mask = before.clone(memory_format=torch.contiguous_format)
        kernels.trim(before, frames, scene, gain, constants, mask)
    return mask


def brightness_of(image: Tensor) -> Tensor:
    return image.mean(1, keepdim=True).clamp(min=defaults.GLARE)


def gradient(image: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences, down and across."""
    padded = functional.pad(image, (1, 1, 1, 1), mode="replicate")
    down = (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2
    across = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2
    return down, across


def _descend(mask: Tensor, saving: Tensor, border_cost: Tensor, steps: int) -> Tensor:
    flux = mask.new_zeros(len(mask), 2, *mask.shape[1:])
    mask, _ = partition.descend(mask, flux, saving, border_cost, Grid.of(mask), steps)
    return mask


def _occupied_box(soft_masks: Tensor) -> tuple[slice, slice]:
    """The rows and the columns that hold all the masks; or all, where reading them would stall."""
    if execution.is_queued(soft_masks):
        height, width = soft_masks.shape[2:]
        return slice(0, height), slice(0, width)
    occupied = (soft_masks > defaults.REFINED_LEVEL).amax((0, 1)).numpy()
    return _span(occupied.max(1)), _span(occupied.max(0))


def _span(occupied: Array) -> slice:
    (indices,) = occupied.nonzero()
    if len(indices) == 0:
        return slice(0, 0)
    margin = defaults.REFINED_MARGIN
    return slice(max(indices[0] - margin, 0), indices[-1] + 1 + margin)


def _doubled(span: slice) -> slice:
    return slice(2 * span.start, 2 * span.stop)
