"""The front of `video.segment`, and its stages in order."""

import functools
import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.methods.aitv import defaults as aitv_defaults
from gpuseg.methods.aitv.clustering import MOST_REGIONS
from gpuseg.methods.aitv.features import units_of
from gpuseg.methods.aitv.lifting import LIFTS, Lift
from gpuseg.methods.aitv.settings import Settings
from gpuseg.methods.aitv.smoothing import smooth
from gpuseg.methods.aitv.thresholding import SatResult
from gpuseg.ops import nodata
from gpuseg.ops.assignment import region_means
from gpuseg.pipelines.background.options import Guesses
from gpuseg.runtime.prefetch import batched
from gpuseg.video.deferred import deferred
from gpuseg.video.frames import Device, Frame, Frames, Source, one_by_one, scenes
from gpuseg.video.regions.scaling import Maps, SceneScale, WorkingSize, enlarge, enlarge_smoothed
from gpuseg.video.regions.smoothing import Smoother, penalty_growth
from gpuseg.video.regions.tracking import Tracker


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


@dataclass(frozen=True, kw_only=True)
class _Options:
    """The options of `segment`, other than those in `Settings`. They are checked on construction."""

    k: int
    seed: int
    lift: Lift
    temporal: float
    batch: int
    working_pixels: int | None
    steps: int

    def __post_init__(self) -> None:
        checks.integer("k", self.k, most=MOST_REGIONS)
        checks.integer("seed", self.seed, least=0)
        checks.choice("lift", self.lift, LIFTS)
        checks.number("temporal", self.temporal, least=0, most=0.99)
        checks.integer("batch", self.batch)
        if self.working_pixels is not None:
            checks.integer("working_pixels", self.working_pixels)
        checks.integer("steps", self.steps)


def segment(
    frames: Frames,
    k: int,
    *,
    temporal: float = 0.0,
    steps: int = 4,
    fidelity: float | None = None,
    smoothness: float | None = None,
    alpha: float = aitv_defaults.ALPHA,
    lift: Lift = "lab",
    seed: int = 0,
    batch: int = 2,
    working_pixels: int | None = 160_000,
    device: Device = None,
    no_guess: str | Collection[str] = (),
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
        no_guess: `"scene_cut"` takes all frames of one size for one scene.

    Examples:
        >>> import gpuseg, torch
        >>> frame = torch.tensor([0.1] * 6 + [0.8] * 6).repeat(8, 1)
        >>> [int(r.labels[0, -1]) for r in gpuseg.video.segment([frame] * 3, 2)]
        [1, 1, 1]
    """
    options = _Options(
        k=k,
        seed=seed,
        lift=lift,
        temporal=temporal,
        batch=batch,
        working_pixels=working_pixels,
        steps=steps,
    )
    given = {
        "fidelity": fidelity,
        "smoothness": smoothness,
        "alpha": alpha,
        "growth": penalty_growth(int(steps)),
    }
    settings = Settings(**checks.options(smooth, given))
    guesses = Guesses.without(no_guess, ["scene_cut"])
    source = Source(frames, device)
    return source.results(_segment_scenes(source, settings, options, guesses))


def _segment_scenes(
    source: Source, settings: Settings, options: _Options, guesses: Guesses
) -> Iterator[RegionsResult]:
    for frames in scenes(source, guesses):
        first = next(frames)
        scene = _Scene(first, source, settings, options)
        for batch in batched(itertools.chain([first], frames), options.batch):
            yield from scene.segment(batch)


class _Scene:
    """The stages for the frames between two cuts. Each carries its state from batch to batch."""

    def __init__(self, first: Frame, source: Source, settings: Settings, options: _Options) -> None:
        self._options = options
        self._size = WorkingSize.of(first, options.working_pixels)
        self._scale = SceneScale(source)
        self._smooth = Smoother(self._size.adapt(settings), options.steps, options.temporal)
        self._track = Tracker(options.k, options.lift, options.seed)
        self._frames_done = 0

    def segment(self, frames: list[Frame]) -> Iterator[RegionsResult]:
        """The result for each of the next `frames`."""
        picture = self._scale([self._size.reduce(frame) for frame in frames])
        smoothed = self._smooth(picture)
        labels = self._track(picture, smoothed.image, smoothed.sigma)
        maps = Maps(
            labels=labels.unflatten(1, smoothed.image.shape[2:]),
            smoothed=picture.in_units(smoothed.image),
            valid=picture.valid,
        )
        centers = _mean_colors(maps, self._options.k)
        if self._size.is_reduced:
            maps = enlarge(maps, picture, smoothed.image, frames)

        count = len(frames)
        numbers = torch.arange(self._frames_done, self._frames_done + count, device=labels.device)
        self._frames_done += count
        result = RegionsResult(
            labels=nodata.marked(maps.labels, maps.valid),
            smoothed=maps.smoothed,
            centers=centers,
            fidelity=smoothed.fidelity / self._size.factor,
            converged=torch.ones_like(smoothed.iterations, dtype=torch.bool),
            iterations=smoothed.iterations,
            new_scene=numbers == 0,
            _colors=torch.full_like(smoothed.iterations, MOST_REGIONS),
            _units=units_of(picture),
            _extra=maps.smoothed.new_empty(count, 0, maps.labels[0].numel()),
            _lift=self._options.lift,
            _valid=maps.valid,
            _reach=None if picture.reach is None else picture.reach.expand(count, -1, -1, -1),
        )
        results = one_by_one(result, count, picture.layout, ("smoothed",))
        return map(_at_full_size, results) if self._size.is_reduced else results


def _at_full_size(result: RegionsResult) -> RegionsResult:
    smoothed = functools.partial(enlarge_smoothed, result.smoothed, result.labels.shape)
    return deferred(RegionsResult, vars(result), smoothed=smoothed)


def _mean_colors(maps: Maps, k: int) -> Tensor:
    labels = nodata.marked(maps.labels, maps.valid)
    means, _ = region_means(maps.smoothed.flatten(2), labels.flatten(1), k)
    return means
