"""`refine`: from a network's logits to labels that follow the picture."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpuseg import viz
from gpuseg.core import checks, execution
from gpuseg.core.errors import InputError, warn
from gpuseg.core.results import Result
from gpuseg.core.tensors import as_float
from gpuseg.image.arrays import as_tensor
from gpuseg.image.inputs import as_scaled, is_coarser
from gpuseg.image.raster import ImageLike, as_raster, batch_of
from gpuseg.methods.segsalsa import hidden_field
from gpuseg.ops import nodata
from gpuseg.ops.grid import Grid
from gpuseg.ops.mean_field import spiral
from gpuseg.ops.tiles import MOST_VALUES, runs
from gpuseg.pipelines.refine import defaults, fused, step
from gpuseg.runtime import backend
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision
from gpuseg_kernels.mean_field import MEAN_FIELD_RUNS

_SEGSALSA_STEPS = 10


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RefineResult(Result):
    """What `refine` returns.

    Attributes:
        labels: Each pixel's class: its channel, or for one channel 1 where that class is. It is −1
            where data is missing.
        probabilities: At the picture's size, with the channels of the logits.
    """

    labels: Tensor
    probabilities: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.colorize(self._first(self.labels))]


@retry_on_oom("refine fewer pictures at once")
@full_precision
def refine(
    logits: ImageLike,
    image: ImageLike,
    *,
    steps: int = 3,
    reach: float | None = None,
    spread: float | None = None,
    strength: float | None = None,
    weight: float = 0.0,
) -> RefineResult:
    """Snap a network's logits to the picture's edges, in place of a dense CRF.

    Args:
        logits: A channel for each class, or one for a sigmoid. They may be coarser than the picture.
            −∞ rules a class out.
        image: The picture, batch or volumes that the network saw, at any scale of values.
        steps: The rounds of votes.
        reach: How far a pixel polls others, in pixels. Borders move by about half of this. None
            is 6% of the picture's side, and more for very coarse logits.
        spread: How unlike in colour a voter may be, in units of Lab or hundredths of the range.
        strength: How much the votes count beside the logits.
        weight: λ of a last `segsalsa`, which shortens the borders and costs several times the rest.
            0 leaves it out.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([0.1] * 22 + [0.9] * 26).repeat(48, 1)
        >>> logits = torch.tensor([-2.0, -2.0, -1.0, 1.0, 2.0, 2.0]).repeat(6, 1)
        >>> gpuseg.refine(logits, picture, reach=12).labels[24, 19:25].tolist()
        [0, 0, 0, 1, 1, 1]
    """
    checks.integer("steps", steps)
    picture, numbers = as_scaled("image", image, volumes=True), defaults.VOTING
    data, valid, shape = picture.bounded, picture.valid, tuple(picture.raw.shape[2:])
    scores, is_sigmoid = _as_logits(logits, data)
    grid = Grid.of(data, "reflect", picture.spacing(None))
    share = (
        step.usual_reach(tuple(scores.shape[2:]), numbers.reach)
        if reach is None
        else checks.number("reach", reach) / data.shape[2:].numel() ** (1 / len(shape))
    )
    strength = (
        numbers.strength if strength is None else checks.number("strength", strength, least=0)
    )
    colors = step.colors_of(data)
    features = colors / (
        numbers.spread if spread is None else checks.number("spread", spread) / 100
    )
    present = data.new_ones(len(data), *[1] * (data.ndim - 1)) if valid is None else valid.to(data)
    radii = step.radii_for(shape, share, grid.scales)
    offsets = spiral(defaults.VOTERS, radii)
    quorum = step.quorum_for(scores, numbers.quorum)
    lead = numbers.doubt * (strength + numbers.nearness)

    def beliefs_of(at: slice, own: Tensor) -> Tensor:
        unary = step.unary_of(step.enlarged(own, shape), numbers.knee)
        problem = step.Problem(
            unary,
            features[at],
            present[at],
            offsets,
            strength,
            numbers.nearness,
            numbers.abstention,
        )
        doubted = _doubted(unary.detach(), lead)
        if kernels is not None:
            sigmas = [numbers.blur * radius for radius in radii]
            return fused.rounds(problem, float(quorum[at]), doubted, steps, sigmas, kernels)
        problem = step.balanced(problem, quorum[at])
        for _ in range(steps):
            unary = step.step(unary, problem).where(doubted, problem.unary)
        return step.settled(unary.softmax(1), problem, radii, numbers.blur)

    kernels = (
        backend.kernels(MEAN_FIELD_RUNS, scores, features) if len(shape) == 2 and offsets else None
    )
    contending = _contending(scores.detach(), numbers.knee, lead)
    found = data.new_zeros(len(data), scores.shape[1], *shape)
    # A GPU takes as many pictures at once as fit, with the classes of any of them.
    together = max(1, MOST_VALUES // found.shape[1:].numel()) if execution.is_queued(data) else 1
    for at in runs(len(data), 1 if kernels else together):
        if contending is None:
            found[at] = beliefs_of(at, scores[at])
            continue
        classes = contending[at].any(0).nonzero()[:, 0]
        is_out = ~contending[at, classes].view(-1, len(classes), *[1] * len(shape))
        found[at, classes] = beliefs_of(at, scores[at, classes].masked_fill(is_out, 2 * step.FLOOR))
    if checks.number("weight", weight, least=0):
        edges = hidden_field.edge_weights(colors, grid, hidden_field.SENSITIVITY, valid=valid)
        found = hidden_field.solve(
            found,
            grid,
            weight,
            edges,
            None,
            valid=valid,
            tol=0,
            max_iter=_SEGSALSA_STEPS,
            name=None,
        )[0]
    samples, ones = picture.layout.samples, found.new_ones(len(found), dtype=torch.int64)
    return RefineResult(
        labels=samples(nodata.marked(_best(found.detach()), valid)),
        probabilities=samples(nodata.zeroed(found[:, int(is_sigmoid) :], valid)),
        converged=samples(ones > 0),
        iterations=samples(steps * ones),
    )


def _best(probabilities: Tensor) -> Tensor:
    if probabilities.shape[1] == 2:
        return (probabilities[:, 1] > probabilities[:, 0]).long()
    return probabilities.max(1).indices


def _doubted(unary: Tensor, lead: float) -> Tensor:
    """Where a second class is near the best. It is widened to whole runs, on every back end alike."""
    close = (unary > -lead).sum(
        1, keepdim=True, dtype=torch.uint8 if unary.shape[1] < 256 else None
    ) > 1
    parts = functional.pad(close, (0, -close.shape[-1] % fused.RUN)).unflatten(-1, (-1, fused.RUN))
    return parts.any(-1, keepdim=True).expand_as(parts).flatten(-2)[..., : close.shape[-1]]


def _contending(logits: Tensor, knee: float, lead: float) -> Tensor | None:
    """Bool `(B, K)`: the classes that win some cell, or come near to it. The others get 0."""
    if not checks.readable(logits):
        return None
    return step.unary_of(logits, knee).flatten(2).amax(2) > -lead / 4


def _as_logits(value: ImageLike, like: Tensor) -> tuple[Tensor, bool]:
    """A checked batch of two or more classes, and whether it came as one channel."""
    logits = as_float(batch_of(as_raster("logits", _channels_first(value, like))).values).to(like)
    if logits.ndim != like.ndim or len(logits) != len(like):
        raise InputError(
            f"logits make a batch of shape {tuple(logits.shape)}, and the image one of {tuple(like.shape)}; "
            "they need the same batch and the same number of axes"
        )
    if logits.shape[2:] != like.shape[2:] and not is_coarser(logits, like, slack=0.1):
        raise InputError(
            f"logits have the size {tuple(logits.shape[2:])} and the image {tuple(like.shape[2:])}; they "
            "need the same aspect, with the logits no finer"
        )
    checks.refuse("logits", logits.isnan(), "NaN", "use −inf to rule a class out")
    is_sigmoid = logits.shape[1] == 1
    is_unit = checks.readable(logits) and logits.numel() and 0 <= logits.min() < logits.max() <= 1
    if is_unit and (is_sigmoid or (logits.sum(1) - 1).abs().max() < 0.02):
        warn("logits look like probabilities; pass their logarithm, or for one channel their logit")
    logits = torch.cat([torch.zeros_like(logits), logits], 1) if is_sigmoid else logits
    return logits.clamp(step.FLOOR, -step.FLOOR), is_sigmoid


def _channels_first(value: ImageLike, like: Tensor) -> ImageLike:
    """An array of logits may have its classes first, as a network's do, or last, as pictures have."""
    if not isinstance(value, np.ndarray) or value.ndim < 3:
        return value
    first = torch.empty(1, 1, *value.shape[-2:], device="meta")
    fits = value.shape[-2:] == like.shape[-2:] or is_coarser(first, like[:1], slack=0.1)
    is_last = value.ndim == 3 and (not fits or value.shape[:2] == like.shape[2:])
    return value if is_last else as_tensor("logits", value)
