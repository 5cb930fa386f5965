"""`segment`: smoothing and thresholding, with each frame started from the last."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.core.loop import Advance, Outcome, iterate
from gpuseg.image.inputs import Scaled, between, valid_of
from gpuseg.image.pixel_sample import extremes, sample_pixels
from gpuseg.image.scale import Scale, estimated, widened
from gpuseg.methods.aitv.clustering import MOST_REGIONS, Clustering
from gpuseg.methods.aitv.defaults import Statistics, typical
from gpuseg.methods.aitv.fused import FusedStep, stepper
from gpuseg.methods.aitv.lifting import Lift
from gpuseg.methods.aitv.smoothing import Settings, smooth
from gpuseg.methods.aitv.step import State, round_gaps
from gpuseg.methods.aitv.thresholding import SatResult, units_of
from gpuseg.ops import filters, joint_bilateral, nodata, resize
from gpuseg.ops.assignment import region_means
from gpuseg.runtime.prefetch import batched
from gpuseg.video.frames import Device, Frame, Frames, Source, one_by_one, scenes, together
from gpuseg.video.tracking import Tracker

# The penalty of a frame's first and last step, as multiples of the fidelity.
_FIRST_PENALTY, _LAST_PENALTY = 0.5, 3.0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegionsResult(SatResult):
    """What `video.segment` gives for a frame: the fields of `SatResult`, and one more.

    Regions are numbered from dark to bright at the start of a scene, and then keep their numbers.
    The row of `centers` is 0 for a region that a frame does not show. A frame takes a fixed number of
    steps, so `converged` is always true.

    Attributes:
        new_scene: True on the first frame, and on the first after each cut.
    """

    new_scene: Tensor


def segment(
    frames: Frames,
    k: int,
    *,
    temporal: float = 0.0,
    steps: int = 4,
    fidelity: float | None = None,
    smoothness: float | None = None,
    alpha: float = 0.5,
    lift: Lift = "lab",
    seed: int = 0,
    batch: int = 2,
    working_pixels: int | None = 160_000,
    device: Device = None,
) -> Iterator[RegionsResult]:
    """Split each frame into `k` regions of like colour, which keep their numbers and do not flicker.

    Args:
        frames: A video file, a folder of frames, or any iterable of pictures.
        k: The number of regions.
        temporal: From 0 to below 1: how much of the earlier frames to keep where nothing moves.
            Higher removes more noise.
        steps: The ADMM steps for each frame. More come nearer to what `sat` would give.
        fidelity: As for `sat`, and so are `smoothness`, `alpha`, `lift` and `seed`.
        batch: How many frames are solved at once, each from the end of the batch before. More keep
            a GPU busier.
        working_pixels: A frame of over four times this many pixels is solved at about this many, and its
            labels are enlarged along its edges. None keeps the full size.
        device: Where to work. None is where the frames are, which for a file is the CPU.

    Examples:
        >>> import gpuseg, torch
        >>> frame = torch.tensor([0.1] * 6 + [0.8] * 6).repeat(8, 1)
        >>> [int(r.labels[0, -1]) for r in gpuseg.video.segment([frame] * 3, 2)]
        [1, 1, 1]
    """
    Clustering(k, seed, 1).checked()
    checks.choice("lift", lift, ("lab", "hsv", None))
    checks.number("temporal", temporal, least=0, most=0.99)
    checks.integer("batch", batch)
    resize.working_shape((1, 1), working_pixels)
    growth = (_LAST_PENALTY / _FIRST_PENALTY) ** (1 / max(checks.integer("steps", steps) - 1, 1))
    given = {"fidelity": fidelity, "smoothness": smoothness, "alpha": alpha, "growth": growth}
    settings = Settings(**checks.options(smooth, given))

    source = Source(frames, device)

    def work() -> Iterator[RegionsResult]:
        for scene in scenes(source):
            first = next(scene)
            size, shape = (
                first.pixels.shape[2:],
                resize.working_shape(first.pixels.shape[2:], working_pixels),
            )
            factor = size[0] / shape[0] if size.numel() > 4 * math.prod(shape) else 1
            smoother, tracker = (
                _Smoother(_at(settings, factor), steps, temporal),
                Tracker(k, lift, seed),
            )
            for index, group in enumerate(batched(itertools.chain([first], scene), batch)):
                picture = smoother.scaled(
                    group if factor == 1 else [_reduced(x, shape) for x in group], source
                )
                (state, converged, iterations), used, sigma = smoother(picture)
                labels = tracker(picture, state.image, sigma).unflatten(1, state.image.shape[2:])
                smoothed, valid = picture.in_units(state.image), picture.valid
                centers = region_means(
                    smoothed.flatten(2), nodata.marked(labels, valid).flatten(1), k
                )[0]
                if factor != 1:
                    small, whole = (
                        torch.addcmul(picture.low, state.image, picture.width),
                        together(group),
                    )
                    labels, valid = (
                        joint_bilateral.upsample_labels(labels, small, whole.values),
                        valid_of(whole),
                    )
                    smoothed = functional.interpolate(smoothed, size, mode="bilinear")
                reach = (
                    None if picture.reach is None else picture.reach.expand(len(group), -1, -1, -1)
                )
                result = RegionsResult(
                    labels=nodata.marked(labels, valid),
                    smoothed=smoothed,
                    centers=centers,
                    fidelity=used / factor,
                    converged=converged,
                    iterations=iterations,
                    new_scene=torch.arange(len(group), device=labels.device) + index == 0,
                    _colors=torch.full_like(iterations, MOST_REGIONS),
                    _units=units_of(picture),
                    _extra=smoothed[:, :0].flatten(2),
                    _lift=lift,
                    _valid=valid,
                    _reach=reach,
                )
                yield from one_by_one(result, len(group), picture.layout, ("smoothed",))

    return source.results(work())


def _at(settings: Settings, factor: float) -> Settings:
    """The same model on pixels that are `factor` times as wide."""
    fidelity, smoothness = settings.fidelity, settings.smoothness
    return replace(
        settings,
        fidelity=None if fidelity is None else fidelity * factor,
        smoothness=None if smoothness is None else smoothness / factor,
    )


def _reduced(frame: Frame, shape: tuple[int, int]) -> Frame:
    valid = valid_of(frame.batch)
    valid = None if valid is None else resize.downscale(valid.float(), shape)[:, 0] > 0
    return frame._replace(
        batch=replace(
            frame.batch, values=resize.downscale(frame.pixels, shape).contiguous(), valid=valid
        )
    )


class _Smoother:
    """AITV for the batches of one scene. It keeps the scale, the buffers and the last state."""

    def __init__(self, settings: Settings, steps: int, temporal: float) -> None:
        self._settings, self._steps, self._temporal = settings, steps, temporal
        self._scale: Scale | None = None
        self._last: State | None = None
        self._advance: Advance[State] | None = None
        self._memory: Tensor | None = None

    def scaled(self, group: list[Frame], source: Source) -> Scaled:
        """By the range of the scene so far. Each frame's own would make the regions tremble."""
        batch = together(group)
        low, high = extremes(batch.values)
        found, notes = estimated(batch, sample_pixels(batch, low, high), low, high)
        source.tell(notes)
        self._scale = widened(self._scale, found)
        return between(batch, group[0].layout, self._scale, high.amax(0, keepdim=True))

    def __call__(self, picture: Scaled) -> tuple[Outcome[State], Tensor, Tensor]:
        """The smoothed batch, the fidelity that was used, and the noise of the frames."""
        data, last = picture.data, self._last
        seen = Statistics.of(data[:1], nodata.part(typical(picture, data), slice(1)))
        seen = Statistics(*(part.expand(len(data), *part.shape[1:]) for part in seen))
        if self._temporal:
            data = torch.cat([self._blended(frame, seen.sigma[0]) for frame in data.split(1)])
        problem, start = self._settings.problem(picture, data, seen, None)
        start = start._replace(penalty=_FIRST_PENALTY * problem.fidelity)
        if last is not None:
            start.split.copy_(last.split[-1:])
            start.dual.copy_(last.dual[-1:])
        if isinstance(self._advance, FusedStep) and last and len(last.image) == len(data):
            self._advance.on(problem)
        else:
            self._advance = stepper(problem, start)
        # A scene's first frames have nothing to start from, so they go round several times.
        advance, start = round_gaps(self._advance, start, problem, picture.valid)
        for _ in range(3 if last is None else 1):
            outcome = iterate(advance, start, tol=0, max_iter=self._steps)
            start = outcome.state._replace(penalty=start.penalty)
        self._last = outcome.state
        steps = outcome.iterations * (3 if last is None else 1)
        return Outcome(outcome.state, steps > 0, steps), problem.fidelity, seen.sigma[0]

    def _blended(self, frame: Tensor, sigma: Tensor) -> Tensor:
        """A running mean, at the pixels whose change the noise explains."""
        if self._memory is not None:
            change = filters.gaussian((frame - self._memory).square().mean(1, keepdim=True), 1)
            still = torch.exp(-((change / (2 * sigma + 0.01) ** 2) ** 2).clamp(max=30))
            frame = frame.lerp(self._memory, self._temporal * still)
        self._memory = frame
        return frame
