"""How each frame's light differs from the background's, measured where that background shows."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.pipelines.background import defaults
from gpuseg.pipelines.background.highlights import is_clipped

# Weights are summed as whole numbers of this fraction, which a GPU repeats exactly.
_FIXED_POINT = 2**24


def gains(frames: Tensor, scene: Tensor, expected: Tensor | None = None) -> Tensor:
    """`(T, C, 1, 1)`, such that `frames + GLARE` is that multiple of `scene + GLARE`.

    Only blocks with the scene's texture have much weight, so most of a frame may be covered.
    """
    frame_light = _block_light(frames)
    scene_light = _block_light(scene)
    ratios = frame_light / scene_light
    weights = _texture_agreement(frames, scene, ratios.mean(1, keepdim=True))
    usable = (_unclipped(frame_light) * _unclipped(scene_light)).clamp(min=1e-3)
    weights = weights * usable / usable.mean(2, keepdim=True)

    prior = ratios.new_ones(()) if expected is None else expected.flatten(2)
    ratios = torch.cat([ratios, prior.expand(*ratios.shape[:2], 1)], 2)
    weights = functional.pad(weights, (0, 1), value=defaults.EXPECTED_WEIGHT * weights.shape[2])
    return _weighted_median(ratios, weights)[..., None]


def lit(scene: Tensor, gain: Tensor) -> Tensor:
    """The scene in a frame's light."""
    return torch.addcmul((gain - 1) * defaults.GLARE, scene, gain)


def _block_means(image: Tensor) -> Tensor:
    """`(T, C, blocks)`."""
    block = [min(defaults.LIGHT_BLOCK, length) for length in image.shape[2:]]
    return functional.avg_pool2d(image, block).flatten(2)


def _block_light(image: Tensor) -> Tensor:
    return (_block_means(image) + defaults.GLARE).clamp(min=1e-3)


def _unclipped(light: Tensor) -> Tensor:
    """1 for the blocks below the brightest. Those that are clipped do not follow the light."""
    return (~is_clipped(light, light.amax((1, 2), keepdim=True))).to(light)


def _texture_agreement(frames: Tensor, scene: Tensor, ratio: Tensor) -> Tensor:
    """For each block: near 1 if it has the scene's texture times `ratio`, and small if both are flat."""
    frame_grey = frames.mean(1, keepdim=True)
    scene_grey = scene.mean(1, keepdim=True)
    # Centred, so that the variances below do not cancel.
    frame_grey = frame_grey - frame_grey.mean((2, 3), keepdim=True)
    scene_grey = scene_grey - scene_grey.mean()
    frame_mean = _block_means(frame_grey)
    scene_mean = _block_means(scene_grey)
    frame_variance = (_block_means(frame_grey * frame_grey) - frame_mean**2).clamp(min=0)
    scene_variance = (_block_means(scene_grey * scene_grey) - scene_mean**2).clamp(min=0)
    covariance = _block_means(frame_grey * scene_grey) - frame_mean * scene_mean

    flat_variance = 2 * defaults.FLAT_DEVIATION**2
    total = frame_variance + ratio**2 * scene_variance + flat_variance
    correlation = (2 * ratio * covariance / total).clamp(min=0)
    flatness = flat_variance / total
    return correlation**defaults.CORRELATION_POWER + defaults.FLAT_WEIGHT * flatness**2


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    """Along the last of three axes."""
    ordered, order = values.sort(2)
    cumulative = (weights * _FIXED_POINT).long().expand_as(ordered).gather(2, order).cumsum(2)
    middle = (2 * cumulative < cumulative[..., -1:]).sum(2, keepdim=True)
    return ordered.gather(2, middle)
