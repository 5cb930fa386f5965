"""`segsalsa`: clean regions from class probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.inputs import alongside, as_scaled, valid_alongside, valid_of
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.segsalsa.defaults import SENSITIVITY
from gpuseg.methods.segsalsa.guide import edge_weights
from gpuseg.methods.segsalsa.probabilities import Probabilities, as_probabilities
from gpuseg.methods.segsalsa.solver import class_numbers, solve
from gpuseg.ops import nodata
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import as_scribbles, channel_values


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SegsalsaResult(Result):
    """What `segsalsa` returns.

    Attributes:
        labels: Each pixel's class: its channel, from 0, or with scribbles their class value.
            It is −1 where data is missing.
        field: The hidden field, with one channel a class. It is at least 0 and sums to 1.
    """

    labels: Tensor
    field: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.colorize(self._first(self.labels))]


class _Domain(NamedTuple):
    """The grid, its valid pixels, and the guide's factor on the cost of a border."""

    grid: Grid
    valid: Tensor | None
    edges: Tensor | None


class _Classes(NamedTuple):
    """The label of each channel, and the channel that each marked pixel must take."""

    values: Tensor
    fixed: Tensor | None


@with_notes
@retry_on_oom(
    "make the picture smaller",
    PerSample(numbers=("weight",), maps=("scribbles",), pictures=("guide",)),
)
@full_precision
def segsalsa(
    probabilities: ImageLike,
    *,
    weight: float | Tensor | None = None,
    guide: ImageLike | None = None,
    scribbles: ImageLike | None = None,
    temperature: float = 1.0,
    boundary: Boundary = "reflect",
    spacing: Sequence[float] | None = None,
    tol: float = 3e-3,
    max_iter: int = 500,
) -> SegsalsaResult:
    """Turn noisy class probabilities into clean regions.

    Finds the field z on the simplex that minimises Σ −log(pᵀz) + `weight` · Σ ‖∇z‖ (Bioucas-Dias,
    Condessa and Kovačević). The problem is convex, so there are no local minima.

    Args:
        probabilities: One channel a class, for a picture, a batch or volumes. They need not sum
            to 1, so likelihoods do too. `(H,W)` is the probability of class 1 against class 0.
        weight: λ, a number or one a sample. Higher gives smoother regions and loses small ones.
            None is 2, or 5 with a guide.
        guide: A picture of the same size. Borders become cheap along its edges.
        scribbles: Pixels whose class is known. Values 1 to K name the K channels; K other values,
            such as 3, 7 and 255, name them in rising order. `labels` then uses the same values.
        temperature: T, from 1 to 10, which makes the data term −T log(zᵀp^(1/T)). 1 is the paper's.
            Higher nears the Potts model of graph cuts, and keeps more regions under a high weight.
        boundary: `"reflect"`, or `"periodic"` as in the paper.
        spacing: The size of a pixel or voxel along each axis, in any unit. None is a `Raster`'s.
        tol: Stop when the primal and dual residuals, as root mean squares a pixel, are below this.
        max_iter: The most steps to take.

    Examples:
        >>> import gpuseg, torch
        >>> p = torch.tensor([0.2, 0.2, 0.7, 0.2, 0.2, 0.2] + [0.9] * 6).repeat(8, 1)
        >>> gpuseg.segsalsa(torch.stack([1 - p, p])).labels[0].tolist()
        [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1]
    """
    checks.stopping(tol, max_iter)
    data = as_probabilities(probabilities)
    domain = _read_domain(data, guide, boundary, spacing)
    classes = _read_classes(data.values, scribbles, domain.valid)
    field, outcome = solve(
        data.values,
        domain.grid,
        weight,
        domain.edges,
        classes.fixed,
        valid=domain.valid,
        coarse_to_fine=True,
        temperature=checks.number("temperature", temperature, least=1, most=10),
        tol=tol,
        max_iter=max_iter,
        name="segsalsa",
    )
    labels = classes.values[field.max(1).indices]
    samples = data.layout.samples
    return SegsalsaResult(
        labels=samples(nodata.marked(labels, domain.valid)),
        field=samples(field),
        converged=samples(outcome.converged),
        iterations=samples(outcome.iterations),
    )


def _read_domain(
    data: Probabilities,
    guide: ImageLike | None,
    boundary: Boundary,
    spacing: Sequence[float] | None,
) -> _Domain:
    """A pixel is missing if it is so in either the probabilities or the guide."""
    like = data.values
    valid = valid_of(data.batch)
    if spacing is None:
        spacing = data.batch.spacing
    if guide is None:
        return _Domain(Grid.of(like, boundary, spacing), valid, edges=None)

    picture = as_scaled("guide", guide, volumes=True, within=valid)
    grid = Grid.of(like, boundary, picture.spacing(spacing))
    colors = alongside("guide", picture.bounded, like).to(like)
    valid = nodata.both(valid, valid_alongside("guide", picture.batch, like))
    return _Domain(grid, valid, edge_weights(colors, grid, SENSITIVITY, valid=valid))


def _read_classes(data: Tensor, scribbles: ImageLike | None, valid: Tensor | None) -> _Classes:
    channels = data.shape[1]
    if scribbles is None:
        return _Classes(torch.arange(channels, device=data.device), fixed=None)
    marks = as_scribbles(scribbles, data, valid=valid)
    values = channel_values(marks, "probabilities", channels)
    return _Classes(values, class_numbers(marks, values))
