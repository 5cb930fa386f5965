"""`dncut`: a normalised cut under priors and constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.backbones.backbone import Source
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.notes import with_notes
from gpuseg.core.results import HISTORY, Result
from gpuseg.graph.inputs import ImageOrGraph, as_scene
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.dncut.constraints import Constraint
from gpuseg.methods.dncut.solve import Cut, solve
from gpuseg.pipelines.constrained_cut.graphs import cut_graph
from gpuseg.pipelines.constrained_cut.guidance import (
    MAX_CLASSES,
    Prior,
    as_constraints,
    check_class_count,
    read_guidance,
)
from gpuseg.pipelines.constrained_cut.labels import (
    many_regions,
    strongest_class,
    two_classes,
    with_known_labels,
)
from gpuseg.pipelines.constrained_cut.terminals import (
    class_prior,
    class_seeds,
    prior_strength,
    weighted,
)
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import marked_pixels


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DncutResult(Result):
    """What `dncut` returns.

    Attributes:
        labels: Each pixel's or node's class. Of two, label 1 is where `field` is high; with
            scribbles, that is the lower class value. It is −1 where data is missing.
        field: The relaxed cut, near +1 and −1. With more than two classes in the scribbles or the
            prior, it has a channel for each, cut against the rest.
        cost: The first ratio and that after each step, summed over those channels. It never rises.
        violations: For each constraint, the largest change to one value of `field` that it asks for.
    """

    labels: Tensor
    field: Tensor
    cost: Tensor = dataclass_field(metadata=HISTORY)
    violations: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(self._first(self.field)), viz.colorize(self._first(self.labels))]


@with_notes
@retry_on_oom(
    "make the picture smaller",
    PerSample(
        numbers=("prior_weight",),
        maps=("scribbles", "prior"),
        pictures=("features", "boundaries"),
        coupling=("constraints",),
    ),
)
@full_precision
def dncut(
    image_or_graph: ImageOrGraph,
    scribbles: ImageLike | None = None,
    *,
    k: int = 2,
    prior: Prior = None,
    prior_weight: float | Tensor | None = None,
    constraints: Sequence[Constraint] = (),
    features: ImageLike | None = None,
    boundaries: ImageLike | None = None,
    backbone: Source | None = None,
    init: Literal["zero", "paper"] = "zero",
    seed: int = 0,
    tol: float = 1e-4,
    max_iter: int = 100,
) -> DncutResult:
    """Cut a picture or a graph, guided by marks, a prior and convex constraints.

    Minimises the normalised cut of the graph joined to a source and a sink, by Dinkelbach's
    iteration over convex programs (Ghanem and Ahuja, 2010).

    Args:
        image_or_graph: A picture, a batch, a graph from `gpuseg.graph`, or a sparse `(N, N)` matrix.
        scribbles: 0 where unmarked, else a class value. Marked nodes keep their class.
        k: The number of regions, where neither scribbles nor a prior give the classes.
        prior: Each node's likely class. `"gmm"` and `"nearest"` model the marked colours, and
            `"none"` leaves all to the graph. A map gives the probability of label 1, or with a
            channel for each class, of each. None is `"gmm"` for a marked picture and `"none"` for a
            marked graph; with no marks it is two clusters of colour, or the Fiedler vector.
        prior_weight: The terminal weight of a sure node, as a share of the mean degree. Higher
            follows the prior more and the graph less. None is 0.001, or 0.02 for your own prior.
        constraints: Objects from `gpuseg.constraints`. If they cannot all hold, that is an error.
        features: Your own features for each pixel, to use in place of colour. They may be coarser.
        backbone: A `Backbone`, or its source, which then makes the prior: towards the marked
            object, or with no marks the main one.
        boundaries: A boundary map, to join pixels by the contours between them.
        init: `"zero"` starts from λ = 0. `"paper"` is Algorithm 2 as printed, which fails on
            real scribbles.
        seed: Seeds the colour models.
        tol: Stop when the ratio falls by less than this share in a step.
        max_iter: The most Dinkelbach steps to take.

    Examples:
        >>> import gpuseg, torch
        >>> ramp = torch.linspace(0, 1, 10).repeat(10, 1)
        >>> result = gpuseg.dncut(ramp, constraints=[gpuseg.constraints.Area(most=0.2)])
        >>> result.labels[0].tolist()
        [0, 0, 0, 0, 0, 0, 0, 0, 1, 1]
    """
    checks.stopping(tol, max_iter)
    checks.choice("init", init, ("zero", "paper"))
    k = checks.integer("k", k, least=2, most=MAX_CLASSES)
    constraints = as_constraints(constraints)
    if backbone is not None and (prior is not None or init == "paper"):
        raise InputError(
            "a backbone makes the prior, so it goes with no other, nor with init='paper'"
        )

    scene = as_scene(
        image_or_graph,
        cut_graph,
        features=features,
        boundaries=boundaries,
        backbone=backbone,
        claims=partial(marked_pixels, scribbles),
    )
    graph, valid = scene.graph, scene.valid
    guidance = read_guidance(scene, scribbles, prior)
    check_class_count(guidance, k, constraints)
    strength = prior_strength(scene, guidance, prior_weight)

    def cut_against_rest(value: int) -> Cut:
        seeds = class_seeds(guidance.marks, value, graph.degree)
        unit_weights = class_prior(scene, guidance, value, seeds, init, seed)
        terminals = weighted(unit_weights, strength, valid, init)
        return solve(
            graph, seeds, terminals, constraints, valid=valid, init=init, tol=tol, max_iter=max_iter
        )

    cut = _combined([cut_against_rest(value) for value in guidance.classes_to_cut])

    with torch.no_grad():
        if guidance.is_multiclass:
            labels = strongest_class(cut.field, guidance.classes)
        elif k > 2:
            labels = many_regions(scene, cut.field, k, seed, tol)
        else:
            labels = two_classes(cut, guidance.classes, constraints, valid, init, seed)
        labels = with_known_labels(labels, guidance.marks, valid)

    samples = scene.layout.samples
    return DncutResult(
        labels=samples(labels),
        field=samples(cut.field if guidance.is_multiclass else cut.field[:, 0]),
        cost=samples(cut.cost),
        violations=samples(cut.violations),
        converged=samples(cut.converged),
        iterations=samples(cut.iterations),
    )


def _combined(cuts: list[Cut]) -> Cut:
    """The cuts of all classes as one, whose field has a channel for each.

    Violations and the first size matter only with two classes, which have a single cut.
    """
    steps = max(cut.cost.shape[1] for cut in cuts)
    return cuts[0]._replace(
        field=torch.cat([cut.field for cut in cuts], 1),
        cost=torch.stack([_extended(cut.cost, steps) for cut in cuts]).sum(0),
        converged=torch.stack([cut.converged for cut in cuts]).all(0),
        iterations=torch.stack([cut.iterations for cut in cuts]).amax(0),
    )


def _extended(history: Tensor, steps: int) -> Tensor:
    """With its last value repeated, up to that many steps."""
    repeats = history[:, -1:].expand(-1, steps - history.shape[1])
    return torch.cat([history, repeats], 1)
