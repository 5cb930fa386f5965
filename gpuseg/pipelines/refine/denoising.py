"""Smooth logits that are mostly noise from cell to cell, which sparse neighbours cannot outvote."""

import math

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.tensors import per_sample_view
from gpuseg.ops import filters
from gpuseg.pipelines.refine import defaults, step
from gpuseg.runtime.deterministic import median


def denoised(logits: Tensor) -> Tensor:
    """The same logits, unless a sample's are noisy. A class that is ruled out stays so."""
    if min(logits.shape[-2:]) < defaults.LEAST_CELLS_FOR_NOISE or len(logits) == 0:
        return logits
    share, level = white_noise(logits.detach())
    amount = _ramp(share, *defaults.NOISE_SHARES).minimum(_ramp(level, *defaults.NOISE_LEVELS))
    if checks.readable(amount) and not amount.any():
        return logits
    smooth = filters.gaussian(_centered(logits), defaults.NOISE_BLUR)
    blend = logits.lerp(defaults.NOISY_CONFIDENCE * smooth, per_sample_view(amount, logits))
    return blend.where(logits > step.FLOOR / 2, logits)


def _ramp(values: Tensor, start: float, end: float) -> Tensor:
    return ((values - start) / (end - start)).clamp(0, 1)


def white_noise(logits: Tensor) -> tuple[Tensor, Tensor]:
    """`(B,)` each: its share of the variance between adjacent cells, and its size in logits.

    That is the variogram's nugget. The share is 1 if cells differ as much at a distance of one as
    of two, and 0 if they differ as in a random walk. Medians leave out borders and thin things.
    """
    lines = logits.flatten(2, -2)
    stride = math.ceil(lines.shape[1:].numel() / defaults.NOISE_SAMPLE)
    lines = _centered(lines[:, :, ::stride])
    near, far = (
        median((lines[..., lag:] - lines[..., :-lag]).abs().flatten(1), 1).square()
        for lag in (1, 2)
    )
    nugget = (2 * near - far).clamp(min=0)
    return nugget / near.clamp(min=1e-12), nugget.sqrt()


def _centered(logits: Tensor) -> Tensor:
    """Without what all classes share, and with those that are ruled out drawn in."""
    behind = (logits - logits.amax(1, keepdim=True)).clamp(min=-defaults.FURTHEST_BEHIND)
    return behind - behind.mean(1, keepdim=True)
