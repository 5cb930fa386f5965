"""`masked_rpca`: what moves in front of a fixed camera."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core.errors import InputError
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.inputs import as_clip
from gpuseg.image.raster import Raster
from gpuseg.methods.rpca.step import Method
from gpuseg.ops import nodata
from gpuseg.pipelines.background import defaults, light
from gpuseg.pipelines.background.initialization import still_background
from gpuseg.pipelines.background.measures import coarse
from gpuseg.pipelines.background.solving import Options, choose_threshold, solve
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RpcaResult(Result):
    """What `masked_rpca` returns for a clip, and `video.moving_objects` for each frame of one.

    Attributes:
        mask: True on what moves.
        background: The scene without it, in each frame's own light.
        foreground: The frames where the mask is true, and 0 elsewhere.
    """

    mask: Tensor
    background: Tensor
    foreground: Tensor

    def _panels(self) -> list[Tensor]:
        middle = len(self.mask) // 2 if self.mask.ndim == 3 else ...
        return [viz.to_rgb(part[middle]) for part in (self.mask, self.background, self.foreground)]


@with_notes
@retry_on_oom("use gpuseg.video.moving_objects")
@full_precision
def masked_rpca(
    frames: Tensor | Raster,
    *,
    threshold: float | None = None,
    smoothness: float = 1.3,
    steadiness: float = 0.03,
    method: Method = "masked",
    tol: float = 0.04,
    max_iter: int = 100,
) -> RpcaResult:
    """Split a fixed camera's clip into a low-rank background, and a mask of what hides it.

    The method is from section 4.3 of Minaee (2018). Parameters refer to the clip scaled to span
    0–1. It holds some ten copies of the clip; `gpuseg.video.moving_objects` takes any length.

    Args:
        frames: One clip, as a tensor `(T,C,H,W)` or a `Raster` with an axis T.
        threshold: How far from the background a pixel must be to count as moving. Lower finds
            fainter things, and shadows. None is about 0.1, and more for a noisy clip.
        smoothness: The cost of the mask's border. Higher closes holes, and loses thin parts. 0
            judges each pixel alone.
        steadiness: A change of the scene that is weaker than this, as a root mean square over a
            frame, is left out of the background. Lower follows more, and takes in slow objects.
        method: `"plain"` is ordinary RPCA with a threshold, for comparison.
        tol: Stop when a step changes less than this share of the mask.
        max_iter: The most steps to take.

    Examples:
        >>> import gpuseg, torch
        >>> clip = torch.linspace(0.2, 0.6, 40).repeat(6, 1, 16, 1)
        >>> for t in range(6):
        ...     clip[t, :, 4:10, 6 * t : 6 * t + 6] = 1
        >>> gpuseg.masked_rpca(clip).mask.sum((1, 2)).tolist()
        [36, 36, 36, 36, 36, 36]
    """
    _check_one_clip(frames)
    options = Options(threshold, smoothness, steadiness, method, tol, max_iter).checked()
    clip = as_clip("frames", frames)

    background = initial_backgrounds(clip.data, clip.valid)
    level = choose_threshold(clip.data, background, threshold)
    state, converged, iterations = solve(clip.data, background, level, options)

    mask = nodata.zeroed(state.mask[0] > 0.5, clip.valid)
    return RpcaResult(
        mask=mask[:, 0],
        background=clip.layout.picture(clip.in_units(state.background[0])),
        foreground=clip.layout.picture(torch.where(mask, clip.in_units(clip.data), 0)),
        converged=converged[0],
        iterations=iterations[0],
    )


def initial_backgrounds(frames: Tensor, valid: Tensor | None) -> Tensor:
    """The still background of evenly spaced key frames, in the light of each frame."""
    count = len(frames)
    key_count = min(count, defaults.KEY_FRAMES)
    keys = torch.arange(key_count, device=frames.device) * count // key_count
    later = keys + defaults.LAG
    partners = later.where(later < count, (keys - defaults.LAG).clamp(min=0))

    small = coarse(frames.detach())
    valid_share = None if valid is None else coarse(valid[keys].to(frames))
    initial = still_background(small[keys], small[partners], valid_share)
    scene = initial.mean(frames[keys].split(1))
    return light.lit(scene, light.gains(small, initial.scene))


def _check_one_clip(frames: object) -> None:
    if _is_one_clip(frames):
        return
    got = tuple(frames.shape) if isinstance(frames, Tensor) else type(frames).__name__
    raise InputError(
        "frames must be a tensor (T,C,H,W), or a Raster with an axis T, of at least one frame; "
        f"got {got}"
    )


def _is_one_clip(frames: object) -> bool:
    if isinstance(frames, Tensor):
        return frames.ndim == 4 and len(frames) > 0
    if isinstance(frames, Raster):
        lengths = frames.sizes("BT")
        return len(lengths) == 1 and lengths[0] > 0
    return False
