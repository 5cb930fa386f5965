"""`cutout`: one object from a few strokes or a box."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg import viz
from gpuseg.backbones.backbone import Source, tokens_of
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.results import Result
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.dncut.qp import Program
from gpuseg.ops import mixture, nodata, resize
from gpuseg.ops.color import perceptual
from gpuseg.ops.components import pieces_of, reconstruction
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.constrained_cut.pipeline import marked_graph
from gpuseg.pipelines.priors import color, defaults
from gpuseg.pipelines.priors.objects import Objects
from gpuseg.pipelines.warm_start import Kept
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import as_map, as_scribbles, from_pillow
from gpuseg.scribbles.numbering import BACKGROUND, OBJECT

# About how many pixels the reduced picture has.
_DRAFT = 25_000
# How hard a sure pixel is tied to its side: in the reduced picture, times the reduction, and at
# full size. A box has no object strokes to hold the draft up, so there the first counts double.
_DRAFT_PRIOR, _PRIOR = 1e-3, 2e-3
# Most pixels lean nearly this far, so one preconditioner serves all rounds.
_USUAL_LEAN = 0.7
# The side of a pixel is settled long before the field is.
_ACCURACY = 1e-2
# The background's colours are learned from only every third row and column this near the object,
# in pixels of the draft. Or it would learn a missed part of the object, and keep it.
_NEAR, _NEAR_STEP = 12, 3
# The first background model also sees a pixel of the rim this often, for ground that no stroke hit.
# The bottom is left out, since people and things often reach it.
_RIM_STEP = 12


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CutoutResult(Result):
    """What `cutout` returns.

    Attributes:
        mask: True on the object.
        field: The soft cut, from −1 for background to 1 for the object.
    """

    mask: Tensor
    field: Tensor
    _kept: Kept | None = dataclasses.field(default=None, repr=False)

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(self._first(self.field)), viz.to_rgb(self._first(self.mask))]


class Draft(NamedTuple):
    """The cut at a small size, and the two colour models that gave it."""

    field: Tensor
    inside: Tensor
    outside: Tensor
    error: Tensor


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
    models then give the prior for one convex step of `dncut` at full size.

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
    picture = as_scaled("image", image)
    if start is not None and not isinstance(start, CutoutResult):
        raise InputError(f"start must be a result of cutout; got {type(start).__name__}")
    lasting = Kept.after(start, picture)
    valid, kept = picture.valid, lasting or Kept()
    pieces = kept("pieces", lambda: pieces_of(valid))
    marks = from_pillow(scribbles, picture.raw, two_sided=True)
    if scribbles is None and box is None and backbone is None:
        raise InputError("cutout needs scribbles or a box, unless it has a backbone")
    seeds, guess = _seeds(picture.data, valid, marks, box)
    look = kept("look", lambda: color.few_channels(perceptual(picture.bounded)))
    objects = first_field = None
    if (tokens := tokens_of(backbone, picture)) is not None:
        objects = Objects(tokens)
        first_field = (
            objects.marked(seeds) if scribbles is not None
            else objects.salient() if box is None else objects.boxed(seeds)
        )  # fmt: skip
        coarse = objects.at(first_field, look.detach())
        guess = seeds.where(seeds != 0, (coarse > 0.5).to(seeds) - (coarse < 0).to(seeds))
    if start is not None:
        guess = seeds.where(
            seeds != 0, 2 * as_map("start", start.mask, seeds)[:, None].to(seeds) - 1
        )
    accuracy = _ACCURACY if tol else 0

    step = max(1, round(math.sqrt(look.shape[2:].numel() / _DRAFT)))
    # Pixels are picked, not averaged, so that the models see real colours.
    small = look[..., ::step, ::step].contiguous()
    picked = nodata.part(valid, (..., slice(None, None, step), slice(None, None, step)))
    few = pieces if pieces is None else functional.max_pool2d(pieces.float(), step, ceil_mode=True)
    graph = kept(
        "draft", lambda: marked_graph(functional.avg_pool2d(look, step, ceil_mode=True), few)
    )
    program = Program(graph, _reduced(seeds, step), (), accuracy)
    strength, is_ground = _DRAFT_PRIOR * step * (1 if box is None else 2), program.seeds < 0
    program.expect(_USUAL_LEAN * strength)

    def lean_of(colors: Tensor, state: Draft) -> Tensor:
        models = mixture.Mixture(state.inside), mixture.Mixture(state.outside)
        ratio = mixture.log_ratio(*models, colors.flatten(2)).view(colors[:, :1].shape)
        if objects is None or first_field is None:
            return color.from_log_ratio(ratio)
        numbers, known = defaults.OBJECTS, objects.learned(first_field, state.field)
        known = numbers.say * objects.at(known, colors.detach())
        return numbers.prior * torch.tanh(known + numbers.colors * ratio.clamp(-9, 9))

    def refit(state: Draft) -> Draft:
        lean = nodata.zeroed(lean_of(small, state), picked) * strength
        field = program.unconstrained(lean.abs(), lean, state.field)
        is_object = field > 0
        changed = nodata.mean((is_object != (state.field > 0)).to(field), picked).flatten()
        # In a box the object starts too large, and what it sheds is the best of the background.
        far = is_ground | ~dilated(is_object, _NEAR if box is None else 0)
        far[..., ::_NEAR_STEP, ::_NEAR_STEP] = True
        return Draft(field, *_models(small, is_object, (field < 0) & far, picked, seed), changed)

    rim = torch.zeros_like(guess, dtype=torch.bool)
    rim[..., ::_RIM_STEP, :1] = rim[..., ::_RIM_STEP, -1:] = rim[..., :1, ::_RIM_STEP] = True
    models = _models(look, guess > 0, (guess < 0) | (rim & (guess == 0)), valid, seed)
    first = Draft(_reduced(guess, step), *models, look.new_ones(len(look)))
    draft, converged, iterations = iterate(
        freezing(refit), first, tol=tol, max_iter=max_iter, name="cutout", costly=True
    )

    lean = nodata.zeroed(lean_of(look, draft), valid) * _PRIOR
    enlarged = resize.linear(draft.field, look.shape[2:])
    field = Program(
        kept("graph", lambda: marked_graph(look, pieces)), seeds, (), accuracy
    ).unconstrained(lean.abs(), lean, enlarged)
    field = field if valid is None else field.where(valid, -1)
    mask = field[:, 0] > 0
    if connected and checks.readable(mask):
        mask = reconstruction(mask, seeds[:, 0] > 0, or_largest=True)
    samples = picture.layout.samples
    return CutoutResult(
        mask=samples(mask),
        field=samples(field[:, 0].clamp(-1, 1)),
        converged=samples(converged),
        iterations=samples(iterations),
        _kept=lasting,
    )


def _models(
    look: Tensor, inside: Tensor, outside: Tensor, valid: Tensor | None, seed: int
) -> tuple[Tensor, Tensor]:
    inside, outside = nodata.zeroed(inside, valid), nodata.zeroed(outside, valid)
    first, second = color.color_models(look, inside, outside, seed)
    return first.coefficients, second.coefficients


def _reduced(seeds: Tensor, step: int) -> Tensor:
    """Thin strokes survive."""
    return functional.avg_pool2d(seeds, step, ceil_mode=True).sign()


def _seeds(
    like: Tensor, valid: Tensor | None, scribbles: object, box: Sequence[float] | None
) -> tuple[Tensor, Tensor]:
    """The fixed pixels as ±1, and those to learn the first colour models from."""
    seeds, frame = torch.zeros_like(like[:, :1]), torch.ones_like(like[:1, :1], dtype=torch.bool)
    if scribbles is None and box is None:
        return seeds, seeds
    if scribbles is not None:
        marks = as_scribbles(scribbles, like, valid=valid)[:, None]
        checks.refuse(
            "scribbles",
            marks[:, 0] > BACKGROUND,
            "another class",
            "use 1 for the object and 2 for the background",
        )
        seeds = (marks == OBJECT).to(like) - (marks == BACKGROUND).to(like)

    def has(side: Tensor) -> Tensor:
        return side.flatten(1).any(1)[:, None, None, None]

    if box is None:
        checks.refuse(
            "scribbles",
            ~has(seeds > 0).flatten(),
            "a sample with no object stroke",
            "mark valid pixels of the object with 1, or give a box",
        )
    else:
        rows, columns = _as_box(box, like)
        frame[..., rows, columns] = False
        seeds = seeds.masked_fill(nodata.zeroed(frame, valid) & (seeds == 0), -1)
    border = torch.ones_like(frame)
    border[..., 1:-1, 1:-1] = False
    if valid is not None:  # The first and the last valid pixel of each row and column.
        ranks = [(valid.cumsum(axis), valid.sum(axis, keepdim=True)) for axis in (2, 3)]
        border = valid & torch.stack([(x == 1) | (x == count) for x, count in ranks]).any(0)
    seeds = seeds.masked_fill(border & (seeds == 0) & ~has(seeds < 0), -1)
    return seeds, seeds if box is None else seeds.masked_fill(seeds == 0, 1)


def _as_box(box: Sequence[float], like: Tensor) -> tuple[slice, slice]:
    height, width = like.shape[2:]
    try:
        x0, y0, x1, y1 = (round(float(value)) for value in box)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"box must be four numbers (x0, y0, x1, y1); got {box!r}") from None
    if min(x1, width) <= max(x0, 0) or min(y1, height) <= max(y0, 0):
        raise InputError(
            f"box {(x0, y0, x1, y1)} holds no pixel of a picture {width} wide and {height} high; "
            "give (x0, y0, x1, y1) with x0 < x1 and y0 < y1"
        )
    return slice(max(y0, 0), y1), slice(max(x0, 0), x1)
