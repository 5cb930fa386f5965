"""A full solve for the background of a stream, on its key frames."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from gpuseg.pipelines.background.initialization import still_background
from gpuseg.pipelines.background.modes import variation_modes
from gpuseg.pipelines.background.solving import Options, choose_threshold, solve


class KeyFrames(NamedTuple):
    """The key frames, scaled, at each size that is needed.

    Attributes:
        coarse: As one batch. So are their `partners`, and the `valid_share` of each pixel.
        working: One at a time, at the working size.
        full_size: Likewise at their own size, or None if that is the working size.
    """

    coarse: Tensor
    partners: Tensor
    valid_share: Tensor | None
    working: Sequence[Tensor]
    full_size: Iterable[Tensor] | None


class Solution(NamedTuple):
    """What the stream uses of masked RPCA: its threshold, its modes of variation, and how it went."""

    threshold: Tensor
    modes: Tensor | None
    converged: Tensor
    iterations: Tensor


class Estimate(NamedTuple):
    """The background at the coarse size, at the working size with its `noise`, and at full size."""

    coarse: Tensor
    scene: Tensor
    noise: Tensor
    full_size: Tensor | None
    solution: Solution


def estimate_background(keys: KeyFrames, options: Options) -> Estimate:
    """The commonest still colours give the background, and masked RPCA how it varies."""
    initial = still_background(keys.coarse, keys.partners, keys.valid_share)
    coarse = initial.scene
    solution = solve_key_frames(initial.frames, coarse, options)
    scene, noise = initial.mean_and_noise(keys.working)
    full_size = None if keys.full_size is None else initial.mean(keys.full_size)
    return Estimate(coarse, scene, noise, full_size, solution)


def solve_key_frames(frames: Tensor, scene: Tensor, options: Options) -> Solution:
    """Masked RPCA on coarse frames in the light of `scene`."""
    background = scene.expand_as(frames)
    threshold = choose_threshold(frames, background, options.threshold)
    state, converged, iterations = solve(frames, background, threshold, options)
    modes = variation_modes(state, options.steadiness)
    return Solution(threshold, modes, converged[0], iterations[0])
