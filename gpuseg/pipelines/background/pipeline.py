"""`masked_rpca`: what moves in front of a fixed camera."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import Scaled, as_batch, as_clip
from gpuseg.image.raster import Raster
from gpuseg.methods.rpca.step import Method
from gpuseg.ops import nodata
from gpuseg.pipelines.background import defaults, highlights, light, shake
from gpuseg.pipelines.background.initialization import still_background
from gpuseg.pipelines.background.levels import contrast_range, noise_range
from gpuseg.pipelines.background.measures import coarse, noise_sample
from gpuseg.pipelines.background.options import Guesses, Options, record_guess
from gpuseg.pipelines.background.solving import pose, solve
from gpuseg.pipelines.min_size import without_small_objects
from gpuseg.runtime.deterministic import median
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
    steadiness: float | None = None,
    method: Method = "masked",
    tol: float = 0.04,
    max_iter: int = 100,
    min_size: int | None = None,
    no_guess: str | Collection[str] = (),
) -> RpcaResult:
    """Split a fixed camera's clip into a low-rank background, and a mask of what hides it.

    The method is from section 4.3 of Minaee (2018). Parameters refer to the clip scaled to span
    0–1. It holds some ten copies of the clip; `gpuseg.video.moving_objects` takes any length.

    Args:
        frames: One clip, as a tensor `(T,C,H,W)` or a `Raster` with an axis T.
        threshold: How far from the background a pixel must be to count as moving. Lower finds
            fainter things, and shadows. None follows the noise and the contrast of what moves, and
            is about 0.1 for an ordinary clip.
        smoothness: The cost of the mask's border. Higher closes holes, and loses thin parts. 0
            judges each pixel alone.
        steadiness: A change of the scene that is weaker than this, as a root mean square over a
            frame, is left out of the background. Lower follows more, and takes in slow objects.
            None is 0.03, or less where all that moves is faint.
        method: `"plain"` is ordinary RPCA with a threshold, for comparison.
        tol: Stop when a step changes less than this share of the mask.
        max_iter: The most steps to take.
        min_size: Pieces of a frame's mask with fewer pixels are dropped.
        no_guess: The kinds of guess not to make: `"blank_frame"`, `"ghost"` and `"shake"`.

    Examples:
        >>> import gpuseg, torch
        >>> clip = torch.linspace(0.2, 0.6, 40).repeat(6, 1, 16, 1)
        >>> for t in range(6):
        ...     clip[t, :, 4:10, 6 * t : 6 * t + 6] = 1
        >>> gpuseg.masked_rpca(clip).mask.sum((1, 2)).tolist()
        [36, 36, 36, 36, 36, 36]
    """
    _check_one_clip(frames)
    guesses = Guesses.without(no_guess, ["blank_frame", "ghost", "shake"])
    options = Options(threshold, smoothness, steadiness, method, tol, max_iter, min_size, guesses)
    options = options.checked()
    clip, shown = without_blank_frames(frames, guesses)
    offsets = camera_offsets(clip.data, guesses)
    data, valid = _stabilized(clip.data, clip.valid, offsets)

    unit = noise_range(noise_sample(noise_sample(data.detach())), data.new_ones(()))
    # Light multiplies the values as they came, and not their excess over the lowest.
    offset = (clip.low / clip.width).detach().clamp(min=0)
    background = unit * initial_backgrounds((data + offset) / unit, valid, guesses) - offset
    level = contrast_range(nodata.zeroed(data - background, valid).detach())
    level = level.maximum(defaults.LEAST_RPCA_RANGE * unit).clamp(max=1)
    state, converged, iterations = solve(
        pose(data, background, level, options), background, options
    )

    back = [-step for step in offsets]
    mask = nodata.zeroed(_shifted(nodata.zeroed(state.mask[0] > 0.5, valid), back), clip.valid)
    mask = without_small_objects(mask[:, 0], min_size)[:, None]
    background = clip.in_units(_shifted(state.background[0], back))
    foreground = torch.where(mask, clip.in_units(clip.data), 0)
    if shown is not None:
        # A blank frame takes the background of the last one shown, or else of the first.
        source = (shown.cumsum(0) - 1).clamp(min=0)
        background = background[source]
        mask = mask[source] & shown.view(-1, 1, 1, 1)
        foreground = foreground[source] * mask
    return RpcaResult(
        mask=mask[:, 0],
        background=clip.layout.picture(background),
        foreground=clip.layout.picture(foreground),
        converged=converged[0],
        iterations=iterations[0],
    )


def without_blank_frames(frames: Tensor | Raster, guesses: Guesses) -> tuple[Scaled, Tensor | None]:
    """The clip of the frames that show the scene; and which those are, unless it is all of them."""
    batch, layout = as_batch("frames", frames)
    shown = _shows_scene(batch.values.detach()) if guesses.allows("blank_frame") else None
    if shown is None:
        return as_clip("frames", frames), None
    record_guess("blank_frame")
    rest = replace(batch, values=batch.values[shown], valid=nodata.part(batch.valid, shown))
    return replace(as_clip("frames", rest), layout=layout), shown


def camera_offsets(frames: Tensor, guesses: Guesses) -> list[shake.Offset]:
    """One for each frame, or none if the camera is steady."""
    if not (guesses.allows("shake") and checks.readable(frames)):
        return []
    offsets = shake.mutual_offsets(frames.split(1))
    if all(offset == shake.STEADY for offset in offsets):
        return []
    record_guess("shake")
    return offsets


def initial_backgrounds(frames: Tensor, valid: Tensor | None, guesses: Guesses) -> Tensor:
    """The still background of evenly spaced key frames, as each frame would have recorded it."""
    count = len(frames)
    key_count = min(count, defaults.KEY_FRAMES)
    keys = torch.arange(key_count, device=frames.device) * count // key_count
    later = keys + defaults.LAG
    partners = later.where(later < count, (keys - defaults.LAG).clamp(min=0))

    small = coarse(frames.detach())
    valid_share = None if valid is None else coarse(valid[keys].to(frames))
    initial = still_background(small[keys], small[partners], valid_share, guesses)
    key_frames = frames[keys].split(1)
    expected = light.lit(initial.mean(key_frames), light.gains(small, initial.scene))
    white = frames.detach().amax()
    return highlights.as_recorded(expected, frames, white, initial.clipped(key_frames, white))


def _shows_scene(values: Tensor) -> Tensor | None:
    """False for the frames that are flat where the scene is not, or that have another flat colour."""
    if not checks.readable(values):
        return None
    pixels = as_float(values).flatten(2)
    spread = (pixels.amax(2) - pixels.amin(2)).amax(1)
    if not spread.any():
        return None
    sample = as_float(noise_sample(values)).flatten(2)
    usual = median(sample, 2, keepdim=True)
    contrast = median(median((sample - usual).abs(), 2).amax(1)[spread > 0], 0)
    is_flat = sample.std(2, correction=0).amax(1) < defaults.BLANK_CONTRAST * contrast
    is_other_color = (usual != median(usual[spread > 0], 0)).flatten(1).any(1)
    is_blank = is_flat | ((spread == 0) & is_other_color)
    return ~is_blank if is_blank.any() else None


def _stabilized(
    frames: Tensor, valid: Tensor | None, offsets: Sequence[shake.Offset]
) -> tuple[Tensor, Tensor | None]:
    if not offsets:
        return frames, valid
    parts = [
        shake.shifted_valid(nodata.part(valid, slice(index, index + 1)), frames[:1], offset)
        for index, offset in enumerate(offsets)
    ]
    return _shifted(frames, offsets), torch.cat(parts)


def _shifted(frames: Tensor, offsets: Sequence[shake.Offset]) -> Tensor:
    if not offsets:
        return frames
    return torch.cat(list(map(shake.shifted, frames.split(1), offsets)))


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
