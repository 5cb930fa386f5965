"""`segsalsa`: clean regions from class probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import Advance, Outcome, iterate
from gpuseg.core.results import Result
from gpuseg.core.tensors import as_float, per_sample_view
from gpuseg.image.inputs import Layout, alongside, as_batch, as_scaled, valid_alongside, valid_of
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.image.scale import white_level
from gpuseg.image.splitting import PerSample
from gpuseg.methods.segsalsa.fused import stepper
from gpuseg.methods.segsalsa.step import Problem, State
from gpuseg.ops import filters, nodata
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import as_scribbles, channel_values

WEIGHT, GUIDED_WEIGHT = 2.0, 5.0
SENSITIVITY = 0.7
# The share of the weight that is left across the guide's strongest edges.
_LEAST_WEIGHT = 0.1
_GUIDE_BLUR = 0.7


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
    data, batch, layout = _as_probabilities(probabilities)
    spacing, valid = batch.spacing if spacing is None else spacing, valid_of(batch)
    picture = None if guide is None else as_scaled("guide", guide, volumes=True, within=valid)
    grid, edges = Grid.of(data, boundary, picture.spacing(spacing) if picture else spacing), None
    if picture:
        guide = alongside("guide", picture.bounded, data).to(data)
        valid = nodata.both(valid, valid_alongside("guide", picture.batch, data))
        edges = edge_weights(guide, grid, SENSITIVITY, valid=valid)
    values, fixed = torch.arange(data.shape[1], device=data.device), None
    if scribbles is not None:
        marks = as_scribbles(scribbles, data, valid=valid)
        values = channel_values(marks, "probabilities", len(values))
        fixed = class_numbers(marks, values)
    temperature = checks.number("temperature", temperature, least=1, most=10)
    field, outcome = solve(
        data,
        grid,
        weight,
        edges,
        fixed,
        valid=valid,
        temperature=temperature,
        tol=tol,
        max_iter=max_iter,
        name="segsalsa",
    )
    return SegsalsaResult(
        labels=layout.samples(nodata.marked(values[field.max(1).indices], valid)),
        field=layout.samples(field),
        converged=layout.samples(outcome.converged),
        iterations=layout.samples(outcome.iterations),
    )


def solve(
    data: Tensor,
    grid: Grid,
    weight: float | Tensor | None,
    edges: Tensor | None,
    fixed: Tensor | None,
    *,
    valid: Tensor | None = None,
    last: State | None = None,
    temperature: float = 1.0,
    tol: float,
    max_iter: int,
    name: str | None,
) -> tuple[Tensor, Outcome[State]]:
    """The hidden field for a batch of probabilities that sum to 1, with any `edge_weights`."""
    if weight is None:
        weight = WEIGHT if edges is None else GUIDED_WEIGHT
    weights = per_sample_view(checks.per_sample("weight", weight, data, least=0), data)
    if edges is not None:
        weights = weights * edges
    if temperature != 1:
        # The whole objective is divided by T. The floor keeps the gradient at 0 finite.
        data = (data.clamp(min=1e-12).log() / temperature).softmax(1)
        weights = weights / temperature
    if fixed is not None:
        # Or a class of probability 0 at a marked pixel would make the objective infinite.
        data = torch.where(fixed < 0, data, 1 / data.shape[1])
    if valid is not None:
        # A missing pixel says nothing, and passes nothing on.
        data, weights = data.where(valid, 1 / data.shape[1]), weights * valid
    problem = Problem(data, weights, Spectrum(grid, data), fixed)
    start = first_state(problem) if last is None else _resumed(last)
    advance = stepper(problem, start)
    if valid is not None:
        advance = _per_valid_pixel(advance, valid.flatten(1).to(data).mean(1))
    outcome = iterate(advance, start, tol=tol, max_iter=max_iter, name=name)
    field = problem.feasible(outcome.state.field)
    return field if valid is None else field.where(valid, data), outcome


def _per_valid_pixel(advance: Advance[State], share: Tensor) -> Advance[State]:
    """Or a small region of interest would stop early, on residuals averaged over the whole."""
    gain = share.clamp(min=1e-2).rsqrt()

    def following(state: State, running: Tensor | None) -> State:
        state = advance(state, running)
        return state._replace(error=state.error * gain)

    return following


def _resumed(last: State) -> State:
    """The end of a like problem's solve, as a start. It is copied, since kernels work in place."""
    start = State(*(part.clone() for part in last))
    return start._replace(steps=torch.zeros_like(last.steps), error=torch.ones_like(last.error))


def first_state(problem: Problem, stiffer: Tensor | float = 1.0) -> State:
    """Blurred probabilities, and `stiffer` times the penalty that suits the weight."""
    penalty = stiffer * (0.5 + 0.4 * problem.weight.flatten(1).mean(1))
    return problem.start(filters.gaussian(problem.probabilities, 2), penalty)


def edge_strength(guide: Tensor, grid: Grid) -> Tensor:
    """The squared gradient of the slightly blurred `guide`, over all its channels."""
    change = torch.zeros_like(guide[:, :1])
    for channels in guide.split(16, 1):
        edges = grid.gradient(filters.gaussian(channels, _GUIDE_BLUR))
        change = change + edges.square().sum((1, 2))[:, None]
    return change


def edge_weights(
    guide: Tensor,
    grid: Grid,
    sensitivity: float | Tensor,
    usual: Tensor | None = None,
    *,
    valid: Tensor | None = None,
) -> Tensor:
    """1 where `guide` is flat, falling where its `edge_strength` is above the `usual`, or its mean."""
    change = edge_strength(guide, grid)
    usual = nodata.mean(change, valid) if usual is None else usual
    relative = change / usual.clamp(min=1e-10)
    return _LEAST_WEIGHT + (1 - _LEAST_WEIGHT) * torch.exp(-sensitivity * relative)


def class_numbers(marks: Tensor, values: Tensor) -> Tensor:
    """`(B, 1, *space)`: the place of each mark in the rising `values`, or −1 if unmarked."""
    return torch.where(marks > 0, torch.bucketize(marks.contiguous(), values), -1)[:, None]


def _as_probabilities(value: ImageLike) -> tuple[Tensor, Raster, Layout]:
    batch, layout = as_batch("probabilities", value, volumes=True)
    raw = batch.values
    data = as_float(raw).contiguous()
    advice = "if these are logits or log-probabilities, apply softmax or sigmoid first"
    checks.refuse("probabilities", layout.picture(data < -1e-6), "a negative value", advice)
    if not layout.has_channels:
        data = data if raw.is_floating_point() else data / white_level(data.amax())
        checks.refuse("probabilities", layout.picture(data > 1 + 1e-6), "a value above 1", advice)
        data = torch.cat([1 - data, data], 1)
    elif data.shape[1] == 1:
        raise InputError(
            "probabilities has one channel, and so one class; for a sigmoid's output p, "
            "pass 1 - p and p as two channels"
        )
    data = data.clamp(min=0)
    peak = data.detach().amax(1, keepdim=True)
    # A pixel where all are 0 says nothing, and takes after its neighbours.
    data = torch.where(peak > 0, data / peak.where(peak > 0, 1), 1)
    return data / data.sum(1, keepdim=True), batch, layout
