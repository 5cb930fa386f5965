"""`refine`: from a network's logits to labels that follow the picture."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.methods.segsalsa import solver
from gpuseg.methods.segsalsa.defaults import SENSITIVITY
from gpuseg.methods.segsalsa.guide import edge_weights
from gpuseg.ops import nodata
from gpuseg.ops.grid import Grid
from gpuseg.pipelines.refine import defaults, step
from gpuseg.pipelines.refine.denoising import denoised
from gpuseg.pipelines.refine.inference import contending_classes, mean_field, pairwise_terms
from gpuseg.pipelines.refine.inputs import Kind, read_logits, read_settings
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RefineResult(Result):
    """What `refine` returns.

    Attributes:
        labels: Each pixel's class: its channel, or for one channel 1 where that class is, or a mask's
            own label. It is −1 where data is missing.
        probabilities: At the picture's size, with the logits' channels, or one for each label of a mask.
    """

    labels: Tensor
    probabilities: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.colorize(self._first(self.labels))]


@with_notes
@retry_on_oom("refine fewer pictures at once")
@full_precision
def refine(
    logits: ImageLike,
    image: ImageLike,
    *,
    kind: Kind = "logits",
    void: int | None = None,
    steps: int = defaults.STEPS,
    reach: float | None = None,
    spread: float | None = None,
    strength: float | None = None,
    weight: float = 0.0,
) -> RefineResult:
    """Snap a network's logits to the picture's edges, in place of a dense CRF.

    Args:
        logits: A channel for each class, or one for a sigmoid. They may have any size, and are taken
            to cover the whole picture. −∞ rules a class out.
        image: The picture, batch or volumes that the network saw, at any scale of values.
        kind: What the first argument is: `"logits"`; `"probabilities"`, in 0–1 or as 8 or 16 bits;
            or `"labels"`, a mask of whole numbers.
        void: The value in a mask that is no class, such as 255. Those pixels get the class of their
            neighbours, and so do negative ones.
        steps: How many mean-field updates to take.
        reach: How far a pixel's neighbours lie, in pixels. Borders move by about half of this.
            None is 6% of the picture's side, and more for very coarse logits.
        spread: How unlike in colour a neighbour may be, in units of Lab or hundredths of the range.
        strength: How much the neighbours' messages count beside the logits.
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
    picture = as_scaled("image", image, volumes=True)
    data, valid = picture.bounded, picture.valid
    coarse, is_sigmoid, mask_labels = read_logits(logits, data, kind, void)
    coarse = denoised(coarse)
    grid = Grid.of(data, "reflect", picture.spacing(None))
    settings = read_settings(coarse, data, reach=reach, strength=strength, spread=spread)

    colors = step.colors_of(data)
    pairwise = pairwise_terms(coarse, colors, valid, grid, settings)
    contending = contending_classes(coarse, pairwise.margin)
    beliefs = mean_field(coarse, pairwise, contending, steps)
    if checks.number("weight", weight, least=0) > 0:
        beliefs = shorten_borders(beliefs, colors, valid, grid, weight)

    labels = _likeliest_class(beliefs.detach())
    if mask_labels is not None:
        labels = mask_labels[labels]
    probabilities = beliefs[:, 1:] if is_sigmoid else beliefs
    layout = picture.layout
    return RefineResult(
        labels=layout.samples(nodata.marked(labels, valid)),
        probabilities=layout.samples(nodata.zeroed(probabilities, valid)),
        converged=layout.samples(labels.new_ones(len(labels), dtype=torch.bool)),
        iterations=layout.samples(labels.new_full((len(labels),), steps)),
    )


def shorten_borders(
    beliefs: Tensor, colors: Tensor, valid: Tensor | None, grid: Grid, weight: float
) -> Tensor:
    """A few steps of SegSALSA, guided by the picture's edges."""
    edges = edge_weights(colors, grid, SENSITIVITY, valid=valid)
    field, _ = solver.solve(
        beliefs,
        grid,
        weight,
        edges,
        None,
        valid=valid,
        tol=0,
        max_iter=defaults.SEGSALSA_STEPS,
        name=None,
    )
    return field


def _likeliest_class(probabilities: Tensor) -> Tensor:
    # One comparison is quicker than a search along the classes.
    if probabilities.shape[1] == 2:
        return (probabilities[:, 1] > probabilities[:, 0]).long()
    return probabilities.max(1).indices
