"""Set up the CRF for a picture, and run mean-field inference where it can change something."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks, execution
from gpuseg.ops.filters import gaussian_taps
from gpuseg.ops.grid import Grid
from gpuseg.ops.mean_field import Offsets, spiral
from gpuseg.ops.tiles import MOST_VALUES, runs
from gpuseg.pipelines.refine import defaults, fused, step
from gpuseg.pipelines.refine.inputs import Settings
from gpuseg.runtime import backend
from gpuseg_kernels.mean_field import MEAN_FIELD_RUNS, RunKernels


@dataclass(frozen=True, kw_only=True, eq=False)
class Pairwise:
    """The CRF but for its unary. The fields are as in `step`.

    Attributes:
        blur_taps: Those of the final blur, along each axis.
        margin: A pixel whose best class leads by this many logits is not updated.
    """

    features: Tensor
    valid: Tensor
    pseudocount: Tensor
    blur_taps: tuple[Tensor, ...]
    offsets: Offsets
    weights: step.Weights
    margin: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.features.shape[2:])

    def sample(self, samples: slice) -> "Pairwise":
        return replace(
            self,
            features=self.features[samples],
            valid=self.valid[samples],
            pseudocount=self.pseudocount[samples],
        )


def pairwise_terms(
    logits: Tensor, colors: Tensor, valid: Tensor | None, grid: Grid, settings: Settings
) -> Pairwise:
    """Choose each pixel's neighbours, and how their messages are weighted."""
    numbers = defaults.CRF
    radii = step.radii_for(grid.shape, settings.reach, grid.scales)
    sigmas = step.blur_sigmas(tuple(logits.shape[2:]), grid.shape, radii)
    if valid is None:
        valid = colors.new_ones(len(colors), *[1] * (colors.ndim - 1))
    return Pairwise(
        features=colors / settings.spread,
        valid=valid.to(colors),
        pseudocount=step.pseudocount_for(logits, numbers.pseudocount),
        blur_taps=tuple(gaussian_taps(sigma, logits) for sigma in sigmas),
        offsets=spiral(defaults.NEIGHBOURS, radii),
        weights=step.Weights(settings.strength, numbers.smoothness, numbers.damping),
        margin=numbers.margin * (settings.strength + numbers.smoothness),
    )


def contending_classes(logits: Tensor, margin: float) -> Tensor | None:
    """Bool `(B, K)`: the classes that win some cell, or come near to it. None if that is unknown."""
    if not checks.readable(logits):
        return None
    best_unary = step.unary_of(logits.detach(), defaults.CRF.knee).flatten(2).amax(2)
    return best_unary > -margin * defaults.CONTENDING_SHARE


def mean_field(logits: Tensor, pairwise: Pairwise, contending: Tensor | None, steps: int) -> Tensor:
    """The beliefs at the picture's size. Classes that are not `contending` get 0."""
    kernels = None
    if len(pairwise.shape) == 2 and pairwise.offsets:
        kernels = backend.kernels(MEAN_FIELD_RUNS, logits, pairwise.features)
    beliefs = logits.new_zeros(*logits.shape[:2], *pairwise.shape)
    for samples in runs(len(logits), _samples_at_once(beliefs, kernels)):
        terms = pairwise.sample(samples)
        if contending is None:
            beliefs[samples] = _infer(logits[samples], terms, steps, kernels)
            continue
        # Samples that are solved together share the classes of any of them.
        classes = contending[samples].any(0).nonzero()[:, 0]
        is_out = ~contending[samples, classes].view(-1, len(classes), *[1] * len(pairwise.shape))
        remaining = logits[samples, classes].masked_fill(is_out, 2 * step.FLOOR)
        beliefs[samples, classes] = _infer(remaining, terms, steps, kernels)
    return beliefs


def _samples_at_once(beliefs: Tensor, kernels: RunKernels | None) -> int:
    """A GPU takes as many as fit."""
    if kernels is not None or not execution.is_queued(beliefs):
        return 1
    return max(1, MOST_VALUES // beliefs.shape[1:].numel())


def _infer(coarse: Tensor, pairwise: Pairwise, steps: int, kernels: RunKernels | None) -> Tensor:
    unary = step.unary_of(step.upsampled(coarse, pairwise.shape), defaults.CRF.knee)
    problem = step.Problem(
        unary, pairwise.features, pairwise.valid, pairwise.offsets, defaults.CRF.own_weight
    )
    is_uncertain = _uncertain_pixels(unary.detach(), pairwise.margin)
    if kernels is not None:
        return fused.infer(
            problem,
            pairwise.weights,
            is_uncertain,
            kernels,
            pseudocount=float(pairwise.pseudocount),
            steps=steps,
            blur_taps=pairwise.blur_taps,
        )
    class_weights = step.class_weights_of(problem, pairwise.pseudocount)
    logits = unary
    for _ in range(steps):
        updated = step.step(logits, problem, class_weights, pairwise.weights)
        logits = updated.where(is_uncertain, unary)
    beliefs = logits.softmax(1)
    smooth = step.blurred(beliefs, problem, pairwise.blur_taps)
    return smooth.lerp(beliefs, step.certainty(beliefs, problem))


def _uncertain_pixels(unary: Tensor, margin: float) -> Tensor:
    """Where a second class is near the best. It is widened to whole runs, on every back end alike."""
    # Bytes are the quickest to count in, where they cannot overflow.
    counter = torch.uint8 if unary.shape[1] < 256 else None
    has_rival = (unary > -margin).sum(1, keepdim=True, dtype=counter) > 1
    width = has_rival.shape[-1]
    by_run = functional.pad(has_rival, (0, -width % fused.RUN)).unflatten(-1, (-1, fused.RUN))
    return by_run.any(-1, keepdim=True).expand_as(by_run).flatten(-2)[..., :width]
