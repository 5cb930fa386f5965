"""The definition of masked RPCA (section 4.3), on a clip `(T, C, H, W)` in 0–1.

    min ‖L − mean‖∗ + λ‖W‖₁ + μ‖∇W‖ + γ‖E‖²,  X = (1 − W) L + W S + E,  0 ≤ W ≤ 1

E is the camera's noise. S is free, so it explains X wherever W lets it, and need not be stored.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.ops import partition, prox
from gpuseg.ops.grid import Grid
from gpuseg.ops.lowrank import shrink_singular_values

# What the noise term leaves of the multiplier at each step, 2γ / (ρ + 2γ).
_KEPT = 0.3
# A pixel argues for the mask at most this many times as hard as one argues against it.
_SUREST = 3.0
_MASK_STEPS = 4


class State(NamedTuple):
    """L, the scaled multiplier U, and W with the dual of its border. Each leads with an axis of 1."""

    background: Tensor
    dual: Tensor
    mask: Tensor
    flux: Tensor
    error: Tensor


@dataclass(frozen=True)
class Problem:
    """λ is given as the `threshold` at which a pixel joins the mask, and 1 / ρ as `steadiness`."""

    frames: Tensor
    threshold: Tensor
    smoothness: float
    steadiness: float

    def start(self, background: Tensor) -> State:
        mask = (self.gain(background) > 0).to(background)
        flux = mask.new_zeros(len(mask), 2, *mask.shape[1:])
        dual = torch.zeros_like(background)
        return State(background[None], dual[None], mask[None], flux[None], mask.new_ones(1))

    def gain(self, background: Tensor) -> Tensor:
        """What each pixel saves by joining the mask. For a binary W that is linear in W."""
        # A few frames at a time, which stay in cache.
        pairs = zip(self.frames.split(2), background.split(2), strict=True)
        distances = torch.cat([distance(seen - behind) for seen, behind in pairs])
        return (distances / self.threshold - 1).clamp(max=_SUREST)

    def low_rank(self, frames: Tensor) -> Tensor:
        """Equation 4.31, which spoils `frames`. The mean frame is free, so that it does not fade."""
        mean = frames.mean(0)
        beta = self.steadiness * mean.numel() ** 0.5
        return (
            shrink_singular_values(frames.sub_(mean).flatten(1), beta).view(frames.shape).add_(mean)
        )


def distance(difference: Tensor) -> Tensor:
    """The root mean square over the channels."""
    return prox.safe_sqrt(difference.square().mean(1, keepdim=True))


def step(state: State, problem: Problem) -> State:
    """One iteration of linearised ADMM (Algorithm 3, with the signs of equation 4.30 mended)."""
    before, dual, mask, flux = (field[0] for field in state[:4])
    seen, shown = problem.frames + dual, 1 - mask
    background = problem.low_rank(before.lerp(seen, shown.square()))
    moved, flux = partition.descend(
        mask, flux, problem.gain(background), problem.smoothness, Grid.of(mask), _MASK_STEPS
    )
    dual = (seen - background).mul_(_KEPT * (1 - moved))
    change = (moved - mask).detach().abs().sum() / (moved.detach().sum() + 1e-3 * moved.numel())
    return State(background[None], dual[None], moved[None], flux[None], change[None])


def plain_step(state: State, problem: Problem) -> State:
    """One ADMM iteration of RPCA, X = L + S (Candès, Li, Ma and Wright, 2011), at their λ."""
    before, dual = state.background[0], state.dual[0]
    seen = problem.frames + dual
    sparse = prox.soft_threshold(seen - before, problem.steadiness)
    background = problem.low_rank(seen - sparse)
    error = (
        prox.energy(background - before).sum() / background.numel()
    ).sqrt() / problem.steadiness
    mask = (problem.gain(background) > 0).to(background)
    dual = seen - sparse - background
    return State(background[None], dual[None], mask[None], state.flux, error[None] / 4)
