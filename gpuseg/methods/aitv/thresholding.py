"""`sat`: smoothing, lifting and thresholding."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.lazy import lazy
from gpuseg.core.results import Result
from gpuseg.image.inputs import Layout, Scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.aitv.clustering import MOST_REGIONS, Clustering, Features, cluster
from gpuseg.methods.aitv.lifting import Lift, inhomogeneity_channel
from gpuseg.methods.aitv.smoothing import Regularizer, Settings, solve
from gpuseg.methods.aitv.step import Noise
from gpuseg.ops import nodata
from gpuseg.ops.color import count_colors
from gpuseg.ops.grid import Boundary
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


def _piecewise(result: "SatResult") -> Tensor:
    centers = result.centers.reshape(-1, *result.centers.shape[-2:]).mT
    labels = result.labels.reshape(len(centers), 1, result._size.numel())
    filled = centers.gather(2, labels.clamp(min=0).expand(*centers.shape[:2], -1))
    return (filled * (labels >= 0)).view(result.smoothed.shape)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SatResult(Result):
    """What `sat` returns.

    Attributes:
        labels: Each pixel's region, from 0 for the darkest. It is −1 where data is missing.
        smoothed: The smoothed picture, channels first.
        centers: Each region's mean in `smoothed`, `(k, C)`. Where there are fewer than `k`
            regions, the last row repeats.
        piecewise: The picture with each region filled by its mean, and gaps by 0. It is made on first use.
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
        return self._layout.samples(self._features().pixels(slice(None)).unflatten(2, self._size))

    @full_precision
    def recluster(
        self, k: int, *, seed: int = 0, restarts: int = 8, min_size: int | None = None
    ) -> "SatResult":
        """The result that `sat` would give for another `k`, without smoothing again."""
        options = Clustering(k, seed, restarts, min_size).checked()
        labels, centers = cluster(self._features(), self._size, self._colors.reshape(-1), options)
        return replace(
            self, labels=labels.view(self.labels.shape), centers=self._layout.samples(centers)
        )

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.converged)

    @property
    def _size(self) -> torch.Size:
        return self.labels.shape[self.converged.ndim :]

    def _features(self) -> Features:
        batch, count = self.converged.numel(), self._size.numel()
        channels = self.centers.shape[-1]
        black, span = self._units.reshape(batch, channels, 2).split(1, 2)
        return Features(
            self.smoothed.reshape(batch, channels, count), black, span,
            self._extra.view(batch, *self._extra.shape[-2:]), self._lift,
            None if self._valid is None else self._valid.reshape(batch, count),
            None if self._reach is None else self._reach.view(batch, 1, 1),
        )  # fmt: skip

    def _panels(self) -> list[Tensor]:
        smoothed, labels = self._first(self.smoothed), self._first(self.labels)
        return [viz.to_rgb(smoothed), viz.overlay(smoothed, labels)]


@retry_on_oom("pass tile=1024", PerSample(numbers=("fidelity", "smoothness", "alpha", "penalty")))
@full_precision
def sat(
    image: ImageLike,
    k: int,
    *,
    lift: Lift = "lab",
    inhomogeneity: bool = False,
    seed: int = 0,
    restarts: int = 8,
    min_size: int | None = None,
    fidelity: float | Tensor | None = None,
    smoothness: float | Tensor | None = None,
    alpha: float | Tensor = 0.5,
    regularizer: Regularizer = "aitv",
    p: float = 0.5,
    noise: Noise = "gaussian",
    blur: ImageLike | None = None,
    boundary: Boundary = "reflect",
    spacing: Sequence[float] | None = None,
    penalty: float | Tensor | None = None,
    growth: float | None = None,
    tile: int | None = None,
    tol: float | None = None,
    max_iter: int = 300,
) -> SatResult:
    """Split a picture into `k` regions of like colour: smooth it, then cluster its pixels.

    This is Algorithm 1 of Bui, Lou, Park and Xin (2024). The arguments from `fidelity` on are
    those of `smooth`. To try other values of `k`, call `recluster` on the result.

    Args:
        image: A picture, a batch, or a batch of volumes `(B,C,D,H,W)`, with any channels.
        k: The number of regions. A picture with fewer colours gets one region a colour.
        lift: For three channels, cluster in `"lab"` or `"hsv"` as well as in RGB. None adds none.
        inhomogeneity: Add a channel that measures how uneven each pixel's surroundings are. It
            tells a textured object from a plain ground of the same brightness.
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
    settings, options = Settings.of(locals()), Clustering(k, seed, restarts, min_size).checked()
    checks.choice("lift", lift, ("lab", "hsv", None))
    picture = settings.picture(image)
    settings = settings.for_labels(picture.raw.shape[1]) if tol is None else settings
    extra = inhomogeneity_channel(picture.bounded, picture.valid) if inhomogeneity else None
    solved, extra = solve(picture, settings, "sat", extra)
    # Smoothing makes new shades along the edges, which must not become regions of their own.
    colors = count_colors(picture.raw, MOST_REGIONS, picture.valid)
    units, extra = units_of(picture), extra.flatten(2)
    valid, reach = (x if x is None else x.flatten(1) for x in (picture.valid, picture.reach))
    black, span = units.split(1, 2)
    far = nodata.part(reach, (..., None))
    features = Features(solved.image.flatten(2), black, span, extra, lift, valid, far)
    labels, centers = cluster(features, picture.raw.shape[2:], colors, options)
    samples = picture.layout.samples
    return SatResult(
        labels=samples(labels.unflatten(1, picture.raw.shape[2:])),
        smoothed=picture.layout.picture(solved.image),
        centers=samples(centers),
        fidelity=samples(solved.fidelity),
        converged=samples(solved.converged),
        iterations=samples(solved.iterations),
        _colors=samples(colors),
        _units=samples(units),
        _extra=samples(extra.detach().contiguous()),
        _lift=lift,
        _valid=valid if valid is None else samples(valid),
        _reach=reach if reach is None else samples(reach),
    )


def units_of(picture: Scaled) -> Tensor:
    """The black and the span of each channel, `(B, C, 2)`."""
    units = torch.cat([picture.black.flatten(2), picture.span.flatten(2)], 2).detach()
    return units.expand(*picture.raw.shape[:2], 2).contiguous()
