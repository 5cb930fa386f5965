"""`cutout`: one object from a few strokes or a box."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from gpuseg import viz
from gpuseg.backbones.backbone import Source
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.ops.components import reconstruction
from gpuseg.pipelines.cutout.confidence import confidence_of
from gpuseg.pipelines.cutout.cuts import Evidence, cut_at_full_size, fit_draft
from gpuseg.pipelines.cutout.guess import first_guess, locate_object
from gpuseg.pipelines.cutout.preparation import WarmStart, prepare, warm_start_for
from gpuseg.pipelines.cutout.prompt import Prompt, prompted_pixels, read_prompt
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CutoutResult(Result):
    """What `cutout` returns.

    Attributes:
        mask: True on the object.
        field: The soft cut, from −1 for background to 1 for the object.
        confidence: From 0 to 1 for each picture: how little the mask depends on its threshold, and
            with no prompt, on the way of finding the subject. A result of an earlier release has None.
    """

    mask: Tensor
    field: Tensor
    confidence: Tensor | None = None
    _warm_start: WarmStart | None = dataclasses.field(default=None, repr=False)

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(self._first(self.field)), viz.to_rgb(self._first(self.mask))]


@with_notes
@retry_on_oom("make the picture smaller", PerSample(maps=("scribbles",), coupling=("start",)))
@full_precision
def cutout(
    image: ImageLike,
    scribbles: ImageLike | None = None,
    *,
    box: Sequence[float] | None = None,
    backbone: Source | None = None,
    start: "CutoutResult | None" = None,
    connected: bool = True,
    seed: int = 0,
    tol: float = 5e-3,
    max_iter: int = 30,
) -> CutoutResult:
    """Cut an object out of a picture, from strokes, a box round it, or both.

    On a reduced picture, colour models and the cut are fitted to each other in turn. The last
    models then give the prior for one linear solve at full size. That is the convex problem from which
    `dncut` starts; no Dinkelbach step follows.

    Args:
        image: A picture or a batch.
        scribbles: 1 on the object, 2 on the background, and 0 elsewhere. With only the object
            marked and no box, the picture's border counts as background.
        box: `(x0, y0, x1, y1)` in pixels, without x1 and y1. All outside it is background.
        backbone: A `Backbone`, or its source. It tells the object by what it is, and with no strokes
            and no box finds the main one.
        start: The last result, when strokes have been added since. It saves the first rounds, and
            from the second such call on, the colours and graphs of the same picture.
        connected: Keep only the pieces that touch an object stroke, or with no such stroke, the
            larger pieces. This step runs on the CPU.
        seed: Seeds the colour models.
        tol: Stop when a round changes the side of less than this share of the pixels.
        max_iter: The most rounds to take.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.zeros(20, 20)
        >>> picture[6:12, 8:14] = 1
        >>> int(gpuseg.cutout(picture, box=(5, 3, 17, 15)).mask.sum())
        36
    """
    checks.stopping(tol, max_iter)
    picture = as_scaled("image", image, claims=partial(prompted_pixels, scribbles, box))
    if start is not None and not isinstance(start, CutoutResult):
        raise InputError(f"start must be a result of cutout; got {type(start).__name__}")
    if scribbles is None and box is None and backbone is None:
        raise InputError("cutout needs scribbles or a box, unless it has a backbone")

    # A call without `start` holds nothing for the next, since that takes many copies of its picture.
    warm_start, last_mask = None, None
    if start is not None:
        warm_start = warm_start_for(picture, start._warm_start, has_box=box is not None)
        last_mask = start.mask

    prompt = read_prompt(picture, scribbles, box)
    prepared = (
        prepare(picture, has_box=prompt.has_box) if warm_start is None else warm_start.prepared
    )
    coarse = locate_object(backbone, picture, prompt)
    guess = first_guess(prompt, prepared, coarse, last_mask)
    evidence = Evidence(prepared, picture.valid, prompt, coarse)
    draft = fit_draft(evidence, guess, seed=seed, tol=tol, max_iter=max_iter)
    field = cut_at_full_size(evidence, draft.state, tol)[:, 0]
    mask = field > 0
    if connected:
        mask = drop_stray_pieces(mask, prompt)

    samples = picture.layout.samples
    return CutoutResult(
        mask=samples(mask),
        field=samples(field.clamp(-1, 1)),
        confidence=samples(confidence_of(field.detach(), mask, coarse)),
        converged=samples(draft.converged),
        iterations=samples(draft.iterations),
        _warm_start=warm_start,
    )


def drop_stray_pieces(mask: Tensor, prompt: Prompt) -> Tensor:
    """Only the pieces that touch an object stroke, or with no such stroke, the larger pieces."""
    if not checks.readable(mask):
        return mask
    return reconstruction(mask, prompt.seeds[:, 0] > 0, or_largest=True)
