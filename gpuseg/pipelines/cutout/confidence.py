"""How far a cut-out can be trusted, from 0 to 1."""

import torch
from torch import Tensor

from gpuseg.core import checks, notes
from gpuseg.pipelines.cutout import defaults
from gpuseg.pipelines.cutout.guess import CoarseObject


def confidence_of(field: Tensor, mask: Tensor, coarse: CoarseObject | None) -> Tensor:
    """`(B,)`: how little the mask depends on its threshold; and with no prompt, on the hypothesis."""
    level = defaults.UNDECIDED_FIELD
    sure = ((field > level) & mask).flatten(1).sum(1)
    possible = (field > -level).flatten(1).sum(1)
    stability = (sure / possible.clamp(min=1)).to(field)
    if coarse is None or coarse.hypotheses is None:
        return stability
    agreement = coarse.tokens.overlaps(coarse.hypotheses, mask[:, None]).mean(1).to(field)
    confidence = torch.sqrt(stability * agreement)
    _note_unsure(confidence)
    return confidence


def _note_unsure(confidence: Tensor) -> None:
    if not checks.readable(confidence):
        return
    for index, value in enumerate(confidence.tolist()):
        if value < defaults.UNSURE:
            which = f" of picture {index} of the batch" if len(confidence) > 1 else ""
            notes.record(
                "unsure_subject",
                f"the main subject{which} is unclear, with a confidence of {value:.2f}. Check the "
                "result, and if need be give strokes or a box, as in gpuseg paint",
            )
