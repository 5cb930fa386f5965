"""Masked RPCA (section 4.3), on a clip `(T, C, H, W)` in 0–1.

    min ‖L − mean‖∗ + λ‖W‖₁ + μ‖∇W‖ + γ‖E‖²,  X = (1 − W) L + W S + E,  0 ≤ W ≤ 1

E is the camera's noise. S is free, so it explains X wherever W lets it, and needs no variable.
"""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.methods.rpca import defaults
from gpuseg.ops import partition, prox
from gpuseg.ops.grid import Grid
from gpuseg.ops.lowrank import shrink_singular_values

Method: TypeAlias = Literal["masked", "plain"]

# Distances are taken this many frames at a time, which stay in cache.
_FRAMES_AT_ONCE = 2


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
    steadiness: Tensor | float

    def saving(self, background: Tensor) -> Tensor:
        """What each pixel saves by joining the mask. For a binary W that is linear in W."""
        frames = self.frames.split(_FRAMES_AT_ONCE)
        pairs = zip(frames, background.split(_FRAMES_AT_ONCE), strict=True)
        distances = torch.cat([distance(seen - behind) for seen, behind in pairs])
        return saving_at(distances, self.threshold)

    def low_rank(self, frames: Tensor) -> Tensor:
        """Equation 4.31. It overwrites `frames`. The mean frame is free, so that it does not fade."""
        mean = frames.mean(0)
        shrinkage = self.steadiness * mean.numel() ** 0.5
        variation = shrink_singular_values(frames.sub_(mean).flatten(1), shrinkage)
        return variation.view(frames.shape).add_(mean)


def distance(difference: Tensor) -> Tensor:
    """The root mean square over the channels."""
    return prox.safe_sqrt(difference.square().mean(1, keepdim=True))


def saving_at(distances: Tensor, threshold: Tensor) -> Tensor:
    """What a pixel at such a distance from the background saves by joining the mask."""
    return (distances / threshold - 1).clamp(max=defaults.LARGEST_SAVING)


def solve(
    problem: Problem, background: Tensor, *, method: Method, tol: float, max_iter: int
) -> Outcome[State]:
    """Masked or plain RPCA, from an initial `background` for each frame."""
    mask = (problem.saving(background) > 0).to(background)
    flux = mask.new_zeros(len(mask), 2, *mask.shape[1:])
    dual = torch.zeros_like(background)
    state = State(background[None], dual[None], mask[None], flux[None], mask.new_ones(1))
    one_step = step if method == "masked" else plain_step
    advance = freezing(functools.partial(one_step, problem=problem))
    return iterate(advance, state, tol=tol, max_iter=max_iter, name="masked_rpca")


def step(state: State, problem: Problem) -> State:
    """One iteration of linearised ADMM (Algorithm 3, with the signs of equation 4.30 corrected)."""
    last_mask = state.mask[0]
    target = problem.frames + state.dual[0]
    visibility = 1 - last_mask
    background = problem.low_rank(state.background[0].lerp(target, visibility.square()))
    mask, flux = partition.descend(
        last_mask,
        state.flux[0],
        problem.saving(background),
        problem.smoothness,
        Grid.of(last_mask),
        defaults.MASK_STEPS,
    )
    dual = (target - background).mul_(defaults.DUAL_RETENTION * (1 - mask))

    area = mask.detach().sum() + defaults.LEAST_MASK_SHARE * mask.numel()
    error = (mask - last_mask).detach().abs().sum() / area
    return State(background[None], dual[None], mask[None], flux[None], error[None])


def plain_step(state: State, problem: Problem) -> State:
    """One ADMM iteration of RPCA, X = L + S (Candès, Li, Ma and Wright, 2011), at their λ."""
    last_background = state.background[0]
    target = problem.frames + state.dual[0]
    sparse = prox.soft_threshold(target - last_background, problem.steadiness)
    background = problem.low_rank(target - sparse)

    mean_square = prox.energy(background - last_background).sum() / background.numel()
    error = mean_square.sqrt() / problem.steadiness / defaults.PLAIN_ERROR_UNIT
    mask = (problem.saving(background) > 0).to(background)
    dual = target - sparse - background
    return State(background[None], dual[None], mask[None], state.flux, error[None])
