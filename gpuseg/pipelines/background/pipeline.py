"""`masked_rpca`: what moves in front of a fixed camera."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.core.results import Result
from gpuseg.image.inputs import as_clip
from gpuseg.image.raster import Raster
from gpuseg.methods.rpca import step
from gpuseg.ops import nodata
from gpuseg.pipelines.background import light, start
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision

# With no threshold given, it is the first of these plus the second times a small residual.
_LEAST_THRESHOLD, _PER_NOISE = 0.085, 3.0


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


@retry_on_oom("use gpuseg.video.moving_objects")
@full_precision
def masked_rpca(
    frames: Tensor | Raster,
    *,
    threshold: float | None = None,
    smoothness: float = 1.3,
    steadiness: float = 0.03,
    method: Literal["masked", "plain"] = "masked",
    tol: float = 0.04,
    max_iter: int = 100,
) -> RpcaResult:
    """Split a fixed camera's clip into a low-rank background, and a mask of what hides it.

    The method is from section 4.3 of Minaee's thesis. Parameters refer to the clip scaled to span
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
    lengths = frames.sizes("BT") if isinstance(frames, Raster) else ()
    lengths = frames.shape[:1] if isinstance(frames, Tensor) and frames.ndim == 4 else lengths
    if len(lengths) != 1 or lengths[0] == 0:
        got = tuple(frames.shape) if isinstance(frames, Tensor) else type(frames).__name__
        raise InputError(
            f"frames must be a tensor (T,C,H,W), or a Raster with an axis T, of at least one frame; got {got}"
        )
    options = Options(threshold, smoothness, steadiness, method, tol, max_iter).checked()
    picture = as_clip("frames", frames)
    data, count = picture.data, len(picture.data)
    small = start.coarse(data.detach())
    keys = (
        torch.arange(min(count, start.KEYS), device=data.device) * count // min(count, start.KEYS)
    )
    shown = None if picture.valid is None else start.coarse(picture.valid[keys].to(data))
    first = start.still_background(small[keys], small[start.partners(keys, count)], shown)
    scene = first.averaged(data[keys].split(1), with_noise=False)[0]
    guess = light.lit(scene, light.gains(small, first.scene))
    state, converged, iterations = solve(data, guess, options)
    mask = nodata.zeroed(state.mask[0] > 0.5, picture.valid)
    return RpcaResult(
        mask=mask[:, 0],
        background=picture.layout.picture(picture.in_units(state.background[0])),
        foreground=picture.layout.picture(torch.where(mask, picture.in_units(data), 0)),
        converged=converged[0],
        iterations=iterations[0],
    )


class Options(NamedTuple):
    """Those of `masked_rpca`."""

    threshold: float | None
    smoothness: float
    steadiness: float
    method: str
    tol: float
    max_iter: int

    def checked(self) -> "Options":
        checks.stopping(self.tol, self.max_iter)
        checks.choice("method", self.method, ("masked", "plain"))
        checks.number("smoothness", self.smoothness, least=0)
        checks.number("steadiness", self.steadiness)
        if self.threshold is not None:
            checks.number("threshold", self.threshold)
        return self


def level_for(residual: Tensor, threshold: float | None) -> Tensor:
    """The distance from the background at which a pixel joins the mask."""
    if threshold is not None:
        return residual.new_full((), threshold)
    # A low quantile, since most of a clip may be covered.
    distances = step.distance(residual[..., ::3, ::3]).flatten().sort().values
    return _LEAST_THRESHOLD + _PER_NOISE * distances[len(distances) // 8]


def solve(frames: Tensor, guess: Tensor, options: Options) -> Outcome[step.State]:
    """From a `guess` at each frame's background."""
    level = level_for((frames - guess).detach(), options.threshold)
    problem = step.Problem(frames, level, options.smoothness, options.steadiness)
    advance = step.step if options.method == "masked" else step.plain_step
    return iterate(
        freezing(functools.partial(advance, problem=problem)),
        problem.start(guess),
        tol=options.tol,
        max_iter=options.max_iter,
        name="masked_rpca",
    )
