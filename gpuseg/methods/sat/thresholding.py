"""`sat`: smoothing, lifting and thresholding."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import backend, checks
from gpuseg.core.inputs import ImageLike, Layout
from gpuseg.core.results import Result
from gpuseg.methods.sat.lifting import Lift, inhomogeneity_channel, lifted
from gpuseg.methods.sat.smoothing import Regularizer, Settings, solve
from gpuseg.methods.sat.step import Noise
from gpuseg.ops.assignment import region_means, renumber
from gpuseg.ops.color import brightness, count_colors
from gpuseg.ops.grid import Boundary
from gpuseg.ops.kmeans import kmeans

_MOST_REGIONS = 4096


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SatResult(Result):
    """What `sat` returns.

    Attributes:
        labels: Each pixel's region, from 0 for the darkest.
        smoothed: The smoothed picture, channels first.
        centers: Each region's mean in `smoothed`, `(k, C)`. Where there are fewer than `k`
            regions, the last row repeats.
        piecewise: The picture with each region filled by its mean.
        features: What was clustered, channels first, each in 0–1.
        fidelity: The λ that was used, one value a sample.
    """

    labels: Tensor
    smoothed: Tensor
    centers: Tensor
    piecewise: Tensor
    features: Tensor
    fidelity: Tensor
    _colors: Tensor = field(repr=False)

    @backend.full_precision
    def recluster(self, k: int, *, seed: int = 0, restarts: int = 8) -> "SatResult":
        """The result that `sat` would give for another `k`, without smoothing again."""
        _check_clustering(k, seed, restarts)
        layout = Layout(self.converged.ndim > 0, self.smoothed.ndim > self.labels.ndim)
        features = self.features if layout.batched else self.features[None]
        smoothed = self.smoothed.reshape(len(features), self.centers.shape[-1], *features.shape[2:])
        colors = self._colors.reshape(-1)
        return replace(self, **_regions(smoothed, features, colors, layout, k, seed, restarts))

    def _panels(self) -> list[Tensor]:
        smoothed, labels = self._first(self.smoothed), self._first(self.labels)
        return [viz.to_rgb(smoothed), viz.overlay(smoothed, labels)]


@backend.full_precision
def sat(
    image: ImageLike,
    k: int,
    *,
    lift: Lift = "lab",
    inhomogeneity: bool = False,
    seed: int = 0,
    restarts: int = 8,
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
    tol: float = 1e-4,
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

    Example:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([[0.9, 0.9, 0.1, 0.1, 0.5, 0.5]]).repeat(6, 1)
        >>> gpuseg.sat(picture, 3).labels[0].tolist()
        [2, 2, 0, 0, 1, 1]
    """
    _check_clustering(k, seed, restarts)
    checks.choice("lift", lift, ("lab", "hsv", None))
    settings = Settings(
        fidelity=fidelity, smoothness=smoothness, alpha=alpha, regularizer=regularizer, p=p,
        noise=noise, blur=blur, boundary=boundary, spacing=spacing, penalty=penalty, growth=growth,
        tol=tol, max_iter=max_iter,
    )  # fmt: skip
    picture = settings.picture(image)
    data, layout, channels = picture.data, picture.layout, picture.data.shape[1]
    # Smoothing makes new shades along the edges, which must not become regions of their own.
    colors = count_colors(data)
    if inhomogeneity:
        data = torch.cat([data, inhomogeneity_channel(data)], 1)
    solved = solve(data, settings, "sat", channels)
    features = lifted(solved.image, channels, lift)
    smoothed = picture.in_units(solved.image[:, :channels])
    return SatResult(
        smoothed=layout.picture(smoothed),
        features=layout.samples(features),
        fidelity=layout.samples(solved.fidelity),
        converged=layout.samples(solved.converged),
        iterations=layout.samples(solved.iterations),
        _colors=layout.samples(colors),
        **_regions(smoothed, features, colors, layout, k, seed, restarts),
    )


def _check_clustering(k: int, seed: int, restarts: int) -> None:
    checks.integer("k", k, most=_MOST_REGIONS)
    checks.integer("seed", seed, least=0)
    checks.integer("restarts", restarts)


def _regions(
    smoothed: Tensor,
    features: Tensor,
    colors: Tensor,
    layout: Layout,
    k: int,
    seed: int,
    restarts: int,
) -> dict[str, Any]:
    """The fields of a result that depend on `k`."""
    values = smoothed.flatten(2)
    labels, _ = kmeans(features.flatten(2), k, seed=seed, restarts=restarts, limit=colors)
    means, sizes = region_means(values, labels, k)
    labels, order = renumber(labels, brightness(means, 2), sizes)
    centers = means.take_along_dim(order[..., None], 1)
    piecewise = centers.mT.gather(2, labels[:, None].expand_as(values))
    return {
        "labels": layout.samples(labels.unflatten(1, smoothed.shape[2:])),
        "centers": layout.samples(centers),
        "piecewise": layout.picture(piecewise.view(smoothed.shape)),
    }
