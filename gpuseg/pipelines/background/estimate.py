"""A full solve for the background of a stream, on its key frames."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from gpuseg.pipelines.background import defaults, light
from gpuseg.pipelines.background.initialization import still_background
from gpuseg.pipelines.background.levels import contrast_range
from gpuseg.pipelines.background.modes import variation_modes
from gpuseg.pipelines.background.options import Options
from gpuseg.pipelines.background.solving import pose, solve


class KeyFrames(NamedTuple):
    """The key frames, scaled, at each size that is needed.

    Attributes:
        coarse: As one batch. So are their `partners`, and the `valid_share` of each pixel.
        working: One at a time, at the working size.
        full_size: Likewise at their own size, or None if that is the working size.
        white: The highest value in them.
    """

    coarse: Tensor
    partners: Tensor
    valid_share: Tensor | None
    working: Sequence[Tensor]
    full_size: Iterable[Tensor] | None
    white: Tensor


class Solution(NamedTuple):
    """What the stream uses of masked RPCA: its threshold, its modes of variation, and how it went."""

    threshold: Tensor
    modes: Tensor | None
    converged: Tensor
    iterations: Tensor


class Estimate(NamedTuple):
    """The background at the coarse size, at the working size, and at full size.

    Attributes:
        noise: The variance of each pixel of `scene`.
        clipped: Which values of `scene` are only a lower bound.
        contrast_range: The range that suits what moves in the key frames.
        examples: A few key frames at the working size, in the background's light.
    """

    coarse: Tensor
    scene: Tensor
    full_size: Tensor | None
    noise: Tensor
    clipped: Tensor
    white: Tensor
    contrast_range: float
    examples: Iterable[Tensor]
    solution: Solution


def estimate_background(keys: KeyFrames, options: Options) -> Estimate:
    """The commonest still colours give the background, and masked RPCA how it varies."""
    initial = still_background(keys.coarse, keys.partners, keys.valid_share, options.guesses)
    coarse = initial.scene
    scene, noise = initial.mean_and_noise(keys.working)
    contrast = contrast_range(initial.frames - coarse)
    level = contrast.minimum(keys.white).clamp(min=1)
    step = max(len(keys.working) // defaults.SHADOW_KEY_FRAMES, 1)
    examples = zip(keys.working[::step], initial.gain[::step], strict=True)
    return Estimate(
        coarse=coarse,
        scene=scene,
        full_size=None if keys.full_size is None else initial.mean(keys.full_size),
        noise=noise,
        clipped=initial.clipped(keys.working, keys.white),
        white=keys.white,
        contrast_range=float(contrast),
        examples=(light.lit(key, 1 / gain) for key, gain in examples),
        solution=solve_key_frames(initial.frames, coarse, level, options),
    )


def solve_key_frames(frames: Tensor, scene: Tensor, level: Tensor, options: Options) -> Solution:
    """Masked RPCA on coarse frames in the light of `scene`."""
    background = scene.expand_as(frames)
    problem = pose(frames, background, level, options)
    state, converged, iterations = solve(problem, background, options)
    modes = variation_modes(state, problem.steadiness)
    return Solution(problem.threshold, modes, converged[0], iterations[0])
