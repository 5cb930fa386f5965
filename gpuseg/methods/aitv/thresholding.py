"""`sat`: smoothing, lifting and thresholding."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.lazy import lazy
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.inputs import Layout, Scaled
from gpuseg.image.raster import ImageLike
from gpuseg.methods.aitv import defaults
from gpuseg.methods.aitv.clustering import MOST_REGIONS, Clustering, cluster
from gpuseg.methods.aitv.features import Features, units_of
from gpuseg.methods.aitv.lifting import LIFTS, Lift, inhomogeneity_channel
from gpuseg.methods.aitv.settings import PER_SAMPLE, Regularizer, Settings
from gpuseg.methods.aitv.smoothing import smooth_batch
from gpuseg.methods.aitv.solver import Solution
from gpuseg.methods.aitv.step import Noise
from gpuseg.ops.color import count_colors
from gpuseg.ops.grid import Boundary
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


def _piecewise(result: "SatResult") -> Tensor:
    regions, channels = result.centers.shape[-2:]
    centers = result.centers.reshape(-1, regions, channels).mT
    labels = result.labels.reshape(len(centers), 1, result._size.numel())
    filled = centers.gather(2, labels.clamp(min=0).expand(-1, channels, -1))
    valid = labels >= 0
    return (filled * valid).view(result.smoothed.shape)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SatResult(Result):
    """What `sat` returns.

    Attributes:
        labels: Each pixel's region, from 0 for the darkest. It is −1 where data is missing.
        smoothed: The smoothed picture, channels first.
        centers: Each region's mean in `smoothed`, `(k, C)`. Where there are fewer than `k`
            regions, the last row repeats.
        piecewise: The picture with each region filled by its mean, and missing data by 0. It is
            computed on first use.
        fidelity: The λ that was used, one value a sample.
    """

    labels: Tensor
    smoothed: Tensor
    centers: Tensor
    piecewise: Tensor = field(init=False, default=lazy(_piecewise))  # type: ignore[assignment]
    fidelity: Tensor
    # What `recluster` needs: the number of colours, and the other fields of `Features`.
    _colors: Tensor = field(repr=False)
    _units: Tensor = field(repr=False)
    _extra: Tensor = field(repr=False)
    _lift: Lift = field(repr=False)
    _valid: Tensor | None = field(repr=False)
    _reach: Tensor | None = field(repr=False)

    @property
    def features(self) -> Tensor:
        """What was clustered, channels first, each in 0–1."""
        pixels = self._features().pixels(slice(None))
        return self._layout.samples(pixels.unflatten(2, self._size))

    @full_precision
    def recluster(
        self,
        k: int,
        *,
        seed: int = 0,
        restarts: int = defaults.RESTARTS,
        min_size: int | None = None,
    ) -> "SatResult":
        """The result that `sat` would give for another `k`, without smoothing again."""
        options = Clustering(k, seed, restarts, min_size)
        regions = cluster(self._features(), self._size, self._colors.reshape(-1), options)
        return replace(
            self,
            labels=regions.labels.view(self.labels.shape),
            centers=self._layout.samples(regions.means),
        )

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.converged)

    @property
    def _size(self) -> torch.Size:
        return self.labels.shape[self.converged.ndim :]

    def _features(self) -> Features:
        batch = self.converged.numel()
        channels = self.centers.shape[-1]
        pixels = self._size.numel()
        return Features(
            smoothed=self.smoothed.reshape(batch, channels, pixels),
            units=self._units.reshape(batch, channels, 2),
            extra=self._extra.view(batch, *self._extra.shape[-2:]),
            lift=self._lift,
            valid=None if self._valid is None else self._valid.reshape(batch, pixels),
            reach=None if self._reach is None else self._reach.view(batch, 1, 1),
        )

    def _panels(self) -> list[Tensor]:
        smoothed = self._first(self.smoothed)
        return [viz.to_rgb(smoothed), viz.overlay(smoothed, self._first(self.labels))]


@with_notes
@retry_on_oom("pass tile=1024", PER_SAMPLE)
@full_precision
def sat(
    image: ImageLike,
    k: int,
    *,
    lift: Lift = "lab",
    inhomogeneity: bool = False,
    seed: int = 0,
    restarts: int = defaults.RESTARTS,
    min_size: int | None = None,
    fidelity: float | Tensor | None = None,
    smoothness: float | Tensor | None = None,
    alpha: float | Tensor = defaults.ALPHA,
    regularizer: Regularizer = "aitv",
    p: float = defaults.P,
    noise: Noise = "gaussian",
    blur: ImageLike | None = None,
    boundary: Boundary = "reflect",
    spacing: Sequence[float] | None = None,
    penalty: float | Tensor | None = None,
    growth: float | None = None,
    tile: int | None = None,
    tol: float | None = None,
    max_iter: int = defaults.MAX_ITER,
) -> SatResult:
    """Split a picture into `k` regions of like colour: smooth it, then cluster its pixels.

    This is Algorithm 1 of Bui, Lou, Park and Xin (2024). The arguments from `fidelity` on are
    those of `smooth`. To try other values of `k`, call `recluster` on the result.

    Args:
        image: A picture, a batch, or a batch of volumes `(B,C,D,H,W)`, with any channels.
        k: The number of regions. A picture with fewer colours gets one region a colour.
        lift: For three channels, cluster in `"lab"` or `"hsv"` as well as in RGB. None adds none.
        inhomogeneity: Add a channel that measures how uneven each pixel's surroundings are. It
            tells a textured object from a plain background of the same brightness.
        seed: Seeds k-means++.
        restarts: How many starts of k-means to try. More finds a good clustering more surely.
        min_size: Pieces with fewer pixels join a neighbour. None is 10, but keeps those that stand
            out strongly. 0 is the paper's plain k-means.
        tol: None stops once the labels have settled. With Gaussian noise, no blur and the fidelity
            left to us, that takes a faster schedule of penalties, and some 8 steps.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([[0.9, 0.9, 0.1, 0.1, 0.5, 0.5]]).repeat(6, 1)
        >>> gpuseg.sat(picture, 3).labels[0].tolist()
        [2, 2, 0, 0, 1, 1]
    """
    settings = Settings.of(locals())
    options = Clustering(k, seed, restarts, min_size)
    checks.choice("lift", lift, LIFTS)
    picture = settings.picture(image)
    if tol is None:
        settings = settings.for_labels(picture.raw.shape[1])

    extra = inhomogeneity_channel(picture.bounded, picture.valid) if inhomogeneity else None
    solution = smooth_batch(picture, settings, "sat", extra)
    features = _lift_solution(picture, solution, lift)
    # Smoothing makes new shades along the edges, which must not become regions of their own.
    colors = count_colors(picture.raw, MOST_REGIONS, picture.valid)
    shape = picture.raw.shape[2:]
    regions = cluster(features, shape, colors, options)

    samples = picture.layout.samples
    return SatResult(
        labels=samples(regions.labels.unflatten(1, shape)),
        smoothed=picture.layout.picture(solution.image),
        centers=samples(regions.means),
        fidelity=samples(solution.fidelity),
        converged=samples(solution.converged),
        iterations=samples(solution.iterations),
        _colors=samples(colors),
        _units=samples(features.units),
        _extra=samples(features.extra.detach().contiguous()),
        _lift=lift,
        _valid=None if features.valid is None else samples(features.valid),
        _reach=None if features.reach is None else samples(features.reach.flatten(1)),
    )


def _lift_solution(picture: Scaled, solution: Solution, lift: Lift) -> Features:
    return Features(
        smoothed=solution.image.flatten(2),
        units=units_of(picture),
        extra=solution.extra.flatten(2),
        lift=lift,
        valid=None if picture.valid is None else picture.valid.flatten(1),
        reach=None if picture.reach is None else picture.reach.flatten(1)[..., None],
    )
