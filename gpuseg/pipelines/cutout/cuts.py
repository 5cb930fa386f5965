"""The two cuts of `cutout`: a draft, fitted in turn with colour models, and one at full size."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.methods.dncut.qp import Program
from gpuseg.ops import nodata, resize
from gpuseg.ops.mixture import Mixture
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.cutout import defaults
from gpuseg.pipelines.cutout.guess import CoarseObject
from gpuseg.pipelines.cutout.preparation import Prepared
from gpuseg.pipelines.cutout.prompt import Prompt
from gpuseg.pipelines.priors import color
from gpuseg.pipelines.priors import defaults as prior_defaults


class Evidence(NamedTuple):
    """All that both cuts go by."""

    prepared: Prepared
    valid: Tensor | None
    prompt: Prompt
    coarse: CoarseObject | None


class Draft(NamedTuple):
    """The cut at a small size, and the coefficients of the two colour models fitted to it.

    `error` is the share of its pixels that changed side in the last round.
    """

    field: Tensor
    inside: Tensor
    outside: Tensor
    error: Tensor

    @classmethod
    def of(cls, field: Tensor, models: color.ColorModels, error: Tensor) -> "Draft":
        return cls(field, models.inside.coefficients, models.outside.coefficients, error)

    @property
    def models(self) -> color.ColorModels:
        return color.ColorModels(Mixture(self.inside), Mixture(self.outside))


def fit_draft(
    evidence: Evidence, guess: Tensor, *, seed: int, tol: float, max_iter: int
) -> Outcome[Draft]:
    """Cut the reduced picture and refit the colour models in turn, as GrabCut does."""
    prepared, prompt = evidence.prepared, evidence.prompt
    stride = prepared.stride
    # Pixels are picked, not averaged, so that the models see real colours.
    picked = (..., slice(None, None, stride), slice(None, None, stride))
    colors = prepared.colors[picked].contiguous()
    valid = nodata.part(evidence.valid, picked)

    strength = defaults.DRAFT_PRIOR_WEIGHT * stride
    if prompt.has_box:
        strength *= defaults.BOX_PRIOR_FACTOR
    program = Program(prepared.draft_graph, _reduced(prompt.seeds, stride), (), _solve_tol(tol))
    program.share_preconditioner(defaults.TYPICAL_UNARY * strength)
    marked_background = program.seeds < 0

    def refit(draft: Draft) -> Draft:
        unary = nodata.zeroed(_unary(colors, draft, evidence.coarse), valid) * strength
        field = program.unconstrained(unary.abs(), unary, draft.field)
        is_object = field > 0
        has_changed = is_object != (draft.field > 0)
        changed_share = nodata.mean(has_changed.to(field), valid).flatten()
        is_trusted = _trusted_as_background(is_object, marked_background, prompt)
        models = _fit_models(colors, is_object, (field < 0) & is_trusted, valid, seed)
        return Draft.of(field, models, changed_share)

    first = _first_draft(evidence, guess, seed)
    return iterate(freezing(refit), first, tol=tol, max_iter=max_iter, name="cutout", costly=True)


def cut_at_full_size(evidence: Evidence, draft: Draft, tol: float) -> Tensor:
    """The convex cut under the draft's colour models. It is −1 where data is missing."""
    prepared, valid = evidence.prepared, evidence.valid
    unary = _unary(prepared.colors, draft, evidence.coarse)
    unary = nodata.zeroed(unary, valid) * defaults.PRIOR_WEIGHT
    start = resize.linear(draft.field, prepared.colors.shape[2:])
    program = Program(prepared.graph, evidence.prompt.seeds, (), _solve_tol(tol))
    field = program.unconstrained(unary.abs(), unary, start)
    return field if valid is None else field.where(valid, -1)


def _solve_tol(tol: float) -> float:
    """With `tol=0` nothing may be read back, so the solves take fixed numbers of steps too."""
    return defaults.SOLVE_TOL if tol else 0


def _reduced(signs: Tensor, stride: int) -> Tensor:
    """The commoner sign in each block. Zeros do not count, so thin strokes survive."""
    return resize.block_mean(signs, (stride, stride)).sign()


def _first_draft(evidence: Evidence, guess: Tensor, seed: int) -> Draft:
    colors = evidence.prepared.colors
    models = _fit_models(colors, guess > 0, guess < 0, evidence.valid, seed)
    field = _reduced(guess, evidence.prepared.stride)
    return Draft.of(field, models, error=colors.new_ones(len(colors)))


def _trusted_as_background(is_object: Tensor, marked_background: Tensor, prompt: Prompt) -> Tensor:
    """Where the background's model may learn.

    Near the object that is only a sparse grid. Otherwise the model would learn the colours of a part
    that the cut has missed, and the part would never be recovered.
    """
    # In a box the object begins too large, and what it sheds is the best sample of the background.
    radius = 0 if prompt.has_box else defaults.NEAR_OBJECT
    is_trusted = marked_background | ~dilated(is_object, radius)
    every = defaults.NEAR_OBJECT_STRIDE
    is_trusted[..., ::every, ::every] = True
    return is_trusted


def _fit_models(
    colors: Tensor, inside: Tensor, outside: Tensor, valid: Tensor | None, seed: int
) -> color.ColorModels:
    inside = nodata.zeroed(inside, valid)
    outside = nodata.zeroed(outside, valid)
    return color.fit_models(colors, inside, outside, seed)


def _unary(colors: Tensor, draft: Draft, coarse: CoarseObject | None) -> Tensor:
    """From −1 for background to 1 for object, at the size of `colors`."""
    if coarse is None:
        return draft.models.unary(colors)
    weights = prior_defaults.OBJECTS
    log_ratio = draft.models.log_ratio(colors)
    adapted = coarse.tokens.adapted(coarse.field, draft.field)
    by_tokens = weights.token_weight * coarse.tokens.upsampled(adapted, colors)
    return weights.strength * torch.tanh(by_tokens + weights.color_weight * log_ratio)
