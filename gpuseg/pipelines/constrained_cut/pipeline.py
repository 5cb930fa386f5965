"""`dncut`: a normalised cut under priors and constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.backbones.backbone import Source
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.results import HISTORY, Result
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph.affinity import likeness
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import ImageOrGraph, Scene, as_scene, blank
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.dncut.constraints import Area, Constraint
from gpuseg.methods.dncut.paper_start import paper_start
from gpuseg.methods.dncut.qp import Program
from gpuseg.methods.dncut.rounding import many_regions, positive_side
from gpuseg.methods.dncut.step import Problem, descend
from gpuseg.ops import nodata
from gpuseg.pipelines.constrained_cut.terminals import (
    Prior,
    as_prior,
    class_values,
    modelled,
    terminal_weights,
    unary_of,
)
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import as_scribbles


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DncutResult(Result):
    """What `dncut` returns.

    Attributes:
        labels: Each pixel's or node's class. Of two, label 1 is where `field` is high; with
            scribbles, that is the lower class value. It is −1 where data is missing.
        field: The relaxed cut, near +1 and −1. With more than two classes in the scribbles or the
            prior, it has a channel for each, cut against the rest.
        cost: The ratio at the start and after each step, summed over those channels. It never rises.
        violations: For each constraint, the largest change to one value of `field` that it asks for.
    """

    labels: Tensor
    field: Tensor
    cost: Tensor = dataclass_field(metadata=HISTORY)
    violations: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(self._first(self.field)), viz.colorize(self._first(self.labels))]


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
        prior: What each node leans to. `"gmm"` and `"nearest"` model the marked colours, and
            `"none"` leaves all to the graph. A map gives the probability of label 1, or with a
            channel for each class, of each. None is `"gmm"` for a marked picture and `"none"` for a
            marked graph; with no marks it is two clusters of colour, or the Fiedler vector.
        prior_weight: The tie of a sure node to its side, as a share of the mean degree. Higher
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
    k = checks.integer("k", k, least=2, most=64)
    constraints = [constraints] if isinstance(constraints, Constraint) else list(constraints)
    if not all(isinstance(one, Constraint) for one in constraints):
        raise InputError(f"constraints must come from gpuseg.constraints; got {constraints}")
    if backbone is not None and (prior is not None or init == "paper"):
        raise InputError(
            "a backbone makes the prior, so it goes with no other, nor with init='paper'"
        )
    scene = as_scene(
        image_or_graph, marked_graph, features=features, boundaries=boundaries, backbone=backbone
    )
    graph, _, layout, valid, _ = scene
    given = None if prior is None or isinstance(prior, str) else as_prior(prior, scene)
    marks = (
        None if scribbles is None else as_scribbles(scribbles, graph.degree, valid=valid)[:, None]
    )
    if marks is not None and checks.readable(marks) and not marks.any():
        marks = None
    classes = class_values(marks, given)
    if (
        k > 2
        and (marks is not None or (given is not None and given.shape[1] > 1))
        and k != len(classes)
    ):
        raise InputError(f"k is {k}, but the scribbles or the prior have {len(classes)} classes")
    if constraints and len(classes) > 2:
        raise InputError(f"constraints bind one field, so they need two classes; got {classes}")

    if prior_weight is None:
        prior_weight = 1e-3 if given is None else 0.02
    strength = checks.per_sample("prior_weight", prior_weight, graph.degree, least=0)
    strength = per_sample_view(
        strength * nodata.mean(graph.degree, valid).flatten().clamp(min=1e-6), graph.degree
    )
    cuts = []
    for value in classes if len(classes) > 2 else classes[:1]:
        seeds = (
            blank(graph) if marks is None else (2 * (marks == value).to(strength) - 1) * (marks > 0)
        )
        if given is None:
            sides = modelled(scene, prior, None if marks is None else seeds, init, seed)
        else:
            sides = terminal_weights(unary_of(given, sorted(classes).index(value)))
        scale = 1 if init == "paper" else strength
        positive, negative = (nodata.zeroed(side * scale, valid) for side in sides)
        cuts.append(_cut(scene, seeds, positive, negative, constraints, init, tol, max_iter))

    field, values = (
        torch.cat([cut.field for cut in cuts], 1),
        torch.tensor(classes, device=strength.device),
    )
    with torch.no_grad():
        if len(classes) > 2:
            labels = values[field.max(1).indices]
        elif k > 2:
            labels = many_regions(scene, field, k, seed, tol)
        else:
            labels = torch.where(
                positive_side(field, cuts[0].first_size, constraints, init, seed, valid)[:, 0],
                classes[0],
                classes[1],
            )
        if marks is not None:
            labels = marks[:, 0].where(marks[:, 0] > 0, labels)
    steps = max(cut.cost.shape[1] for cut in cuts)
    costs = [
        torch.cat([c.cost, c.cost[:, -1:].expand(-1, steps - c.cost.shape[1])], 1) for c in cuts
    ]
    return DncutResult(
        labels=layout.samples(nodata.marked(labels, valid)),
        field=layout.samples(field if len(classes) > 2 else field[:, 0]),
        cost=layout.samples(torch.stack(costs).sum(0)),
        violations=layout.samples(cuts[0].violations),
        converged=layout.samples(torch.stack([cut.converged for cut in cuts]).all(0)),
        iterations=layout.samples(torch.stack([cut.iterations for cut in cuts]).amax(0)),
    )


def marked_graph(look: Tensor, pieces: Tensor | None = None) -> Graph:
    """The graph for cuts that have a prior: eight neighbours, and sharp, as specks are no danger."""
    return likeness(look, 1.5, 8, 2e-4, pieces=pieces)


class _Cut(NamedTuple):
    field: Tensor
    first_size: Tensor
    cost: Tensor
    violations: Tensor
    converged: Tensor
    iterations: Tensor


def _cut(
    scene: Scene, seeds: Tensor, positive: Tensor, negative: Tensor,
    constraints: Sequence[Constraint], init: str, tol: float, max_iter: int,
) -> _Cut:  # fmt: skip
    """One class against the rest."""
    graph = scene.graph
    constraints = [x._among(scene.valid) if isinstance(x, Area) else x for x in constraints]
    rules = [one._rule((graph.degree + positive + negative).detach()) for one in constraints]
    # An error in the field costs the ratio only its square, unless a constraint presses on it.
    inner = tol and min(max(tol / 10 if rules else 3 * tol, 1e-6), 1e-3)
    if init == "paper":
        problem, start = paper_start(graph, seeds, positive, negative, rules, inner)
    else:
        problem = Problem(graph, Program(graph, seeds, rules, inner), positive, negative)
        start = problem.program.minimum(problem.leak, problem.pull)
    (state, converged, iterations), cost = descend(problem, start, tol=tol, max_iter=max_iter)
    violations = problem.program.violations(state.field)[:, : len(rules)]
    return _Cut(state.field, (start > 0).flatten(1).sum(1), cost, violations, converged, iterations)
