"""`dncut`: a normalised cut under priors and constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import backend, checks
from gpuseg.core.errors import InputError
from gpuseg.core.inputs import ImageLike, alongside, as_batch, as_float, as_tensor, per_sample_view
from gpuseg.core.results import Result
from gpuseg.core.scribbles import as_map, as_scribbles, classes_in
from gpuseg.graph import eigen
from gpuseg.graph.affinity import likeness
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import ImageOrGraph, Scene, as_scene, blank
from gpuseg.methods.dncut import priors
from gpuseg.methods.dncut.constraints import Area, Constraint
from gpuseg.methods.dncut.merging import cluster_count, merged_clusters
from gpuseg.methods.dncut.paper_start import paper_start
from gpuseg.methods.dncut.qp import Program
from gpuseg.methods.dncut.step import Problem, descend
from gpuseg.ops.assignment import by_first_node
from gpuseg.ops.kmeans import kmeans
from gpuseg.ops.noise import contrast

Prior = Literal["gmm", "nearest", "none"] | ImageLike | None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DncutResult(Result):
    """What `dncut` returns.

    Attributes:
        labels: Each pixel's or node's class. Of two, label 1 is where `field` is high; with
            scribbles, that is the lower class value.
        field: The relaxed cut, near +1 and −1. With more than two classes in the scribbles or the
            prior, it has a channel for each, cut against the rest.
        cost: The ratio at the start and after each step, summed over those channels. It never rises.
        violations: For each constraint, the largest change to one value of `field` that it asks for.
    """

    labels: Tensor
    field: Tensor
    cost: Tensor
    violations: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(self._first(self.field)), viz.colorize(self._first(self.labels))]


@backend.full_precision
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
        features: Your own features for each pixel, to use in place of colour.
        boundaries: A boundary map, to join pixels by the contours between them.
        init: `"zero"` starts from λ = 0. `"paper"` is Algorithm 2 as printed, which fails on
            real scribbles.
        seed: Seeds the colour models.
        tol: Stop when the ratio falls by less than this share in a step.
        max_iter: The most Dinkelbach steps to take.

    Example:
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
    scene = as_scene(image_or_graph, marked_graph, features=features, boundaries=boundaries)
    graph, layout = scene.graph, scene.layout
    given = None if prior is None or isinstance(prior, str) else _as_prior(prior, scene)
    marks = None if scribbles is None else as_scribbles(scribbles, graph.degree)[:, None]
    if marks is not None and checks.readable(marks) and not marks.any():
        marks = None
    classes = _classes(marks, given)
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
        strength * graph.degree.flatten(1).mean(1).clamp(min=1e-6), graph.degree
    )
    cuts = []
    for value in classes if len(classes) > 2 else classes[:1]:
        seeds = (
            blank(graph) if marks is None else (2 * (marks == value).to(strength) - 1) * (marks > 0)
        )
        if given is None:
            sides = _modelled(scene, prior, None if marks is None else seeds, init, seed)
        else:
            sides = _sides(_lean(given, sorted(classes).index(value)))
        scale = 1 if init == "paper" else strength
        cuts.append(
            _cut(graph, seeds, sides[0] * scale, sides[1] * scale, constraints, init, tol, max_iter)
        )

    field, values = (
        torch.cat([cut.field for cut in cuts], 1),
        torch.tensor(classes, device=strength.device),
    )
    with torch.no_grad():
        if len(classes) > 2:
            labels = values[field.max(1).indices]
        elif k > 2:
            labels = _many_regions(scene, field, k, seed, tol)
        else:
            labels = torch.where(
                _positive_side(cuts[0], constraints, init, seed)[:, 0], classes[0], classes[1]
            )
        if marks is not None:
            labels = marks[:, 0].where(marks[:, 0] > 0, labels)
    steps = max(cut.cost.shape[1] for cut in cuts)
    costs = [
        torch.cat([c.cost, c.cost[:, -1:].expand(-1, steps - c.cost.shape[1])], 1) for c in cuts
    ]
    return DncutResult(
        labels=layout.samples(labels),
        field=layout.samples(field if len(classes) > 2 else field[:, 0]),
        cost=layout.samples(torch.stack(costs).sum(0)),
        violations=layout.samples(cuts[0].violations),
        converged=layout.samples(torch.stack([cut.converged for cut in cuts]).all(0)),
        iterations=layout.samples(torch.stack([cut.iterations for cut in cuts]).amax(0)),
    )


def marked_graph(look: Tensor) -> Graph:
    """The graph for cuts that have a prior: eight neighbours, and sharp, as specks are no danger."""
    return likeness(look, 1.5, 8, 2e-4)


class _Cut(NamedTuple):
    field: Tensor
    first_size: Tensor
    cost: Tensor
    violations: Tensor
    converged: Tensor
    iterations: Tensor


def _cut(
    graph: Graph, seeds: Tensor, positive: Tensor, negative: Tensor,
    constraints: Sequence[Constraint], init: str, tol: float, max_iter: int,
) -> _Cut:  # fmt: skip
    """One class against the rest."""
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


def _as_prior(value: ImageLike, scene: Scene) -> Tensor:
    """`(B, 1 or K, *shape)`."""
    like, tensor = scene.graph.degree, as_tensor("prior", value)
    has_channels = tensor.ndim > like.ndim - 2 + (scene.layout.batched and len(tensor) == len(like))
    if not has_channels:
        prior = as_map("prior", tensor, like)[:, None]
    elif like.ndim == 3:
        checks.finite("prior", tensor)
        prior = alongside("prior", (tensor if isinstance(value, Tensor) else tensor.T)[None], like)
    else:
        prior = alongside("prior", as_batch("prior", value)[0], like)
    prior = as_float(prior).to(like)
    advice = "if these are logits, apply softmax or sigmoid first"
    checks.refuse("prior", (prior < -1e-6) | (prior > 1 + 1e-6), "a value outside 0 to 1", advice)
    return prior


def _classes(marks: Tensor | None, given: Tensor | None) -> list[int]:
    """The labels. Of two, the first is the positive side; more are in rising order."""
    count = 0 if given is None else max(given.shape[1], 2)
    if marks is None:
        return list(range(count)) if count > 2 else [1, 0]
    found = classes_in(marks).tolist() if checks.readable(marks) else [1, 2]
    if count and found[-1] <= count:
        return list(range(1, count + 1))
    if len(found) != (count or len(found)):
        raise InputError(
            f"scribbles has the classes {found}, but the prior has {count}; use the values 1 to {count}"
        )
    if not 2 <= len(found) <= 64:
        raise InputError(
            f"scribbles needs from 2 to 64 classes, or one class and a prior; got {len(found)}"
        )
    return found


def _lean(given: Tensor, channel: int) -> Tensor:
    if given.shape[1] == 1:
        return 2 * given - 1
    rival = torch.cat([given[:, :channel], given[:, channel + 1 :]], 1).amax(1, keepdim=True)
    return (given[:, channel : channel + 1] - rival) / given.sum(1, keepdim=True).clamp(min=1e-12)


def _sides(lean: Tensor) -> tuple[Tensor, Tensor]:
    return lean.clamp(min=0), (-lean).clamp(min=0)


def _modelled(
    scene: Scene, prior: Prior, seeds: Tensor | None, init: str, seed: int
) -> tuple[Tensor, Tensor]:
    """p⁺ and p⁻, from 0 to 1, for a prior that is named or left to us."""
    graph, look, _ = scene
    checks.choice("prior", prior, (None, "gmm", "nearest", "none"))
    if prior is not None and (seeds is None or (look is None and prior != "none")):
        raise InputError(f"prior={prior!r} needs scribbles, and but for 'none' a picture")
    if seeds is None:
        if init == "paper":
            return blank(graph) + 0.5, blank(graph) + 0.5
        if look is not None:
            return _sides(priors.by_two_colors(look, seed))
        return _sides(
            eigen.smallest(graph, 1, seed=seed, tol=1e-3, max_iter=300, name=None).vectors.tanh()
        )
    if look is None or prior == "none":
        return blank(graph), blank(graph)
    if prior == "nearest" or (prior is None and init == "paper"):
        near = priors.likeness_to_seeds(look, seeds > 0), priors.likeness_to_seeds(look, seeds < 0)
        return near if init == "paper" else _sides(near[0] - near[1])
    # In a batch, a sample may lack a class that another has.
    present = per_sample_view((seeds > 0).flatten(1).any(1), seeds)
    contested = per_sample_view((seeds < 0).flatten(1).any(1), seeds)
    lean = priors.by_mixtures(look, seeds > 0, seeds < 0, seed)
    return _sides(lean.where(contested, 1).where(present, -1))


def _positive_side(cut: _Cut, constraints: Sequence[Constraint], init: str, seed: int) -> Tensor:
    """Under a weak prior the ratio falls by sliding the whole field to one side of 0.

    So the order of the values comes from the last field, and the size of the side from the first.
    """
    values = cut.field.flatten(1)
    if init == "paper":
        scaled = values / values.abs().amax(1, keepdim=True).clamp(min=1e-30)
        labels, centers = kmeans(scaled[:, None], 2, seed=seed)
        return (labels == centers.argmax(1)).view(cut.field.shape)
    count, (ordered, order) = cut.first_size[:, None], values.sort(descending=True, stable=True)
    areas = [one for one in constraints if isinstance(one, Area) and one.within is None]
    if areas:
        least = math.ceil(max(one.least for one in areas) * values.shape[1] - 1e-6)
        most = math.floor(min(one.most for one in areas) * values.shape[1] + 1e-6)
        return (order.argsort(1) < count.clamp(least, most)).view(cut.field.shape)
    # The margin keeps together the nodes of a group, whose values differ by rounding.
    level = ordered.gather(1, (count - 1).clamp(min=0)) - 1e-4 * bool(constraints)
    return ((values >= level) & (count > 0)).view(cut.field.shape)


def _many_regions(scene: Scene, field: Tensor, k: int, seed: int, tol: float) -> Tensor:
    """One field cannot tell all regions apart, so the look or the spectrum is clustered with it."""
    graph, look, _ = scene
    if look is None:
        look = eigen.weighted(
            eigen.smallest(graph, k, seed=seed, tol=1e-3, max_iter=300, name=None)
        )
    else:
        # Spread along the graph, or texture would make clusters of specks.
        leak = 0.02 * graph.degree
        look = Program(graph, blank(graph), (), tol and 1e-2).inverse(leak, leak * look, look)
    look = look / per_sample_view(contrast(look) * look.shape[1] ** 0.5 + 1e-6, look)
    labels = merged_clusters(graph, torch.cat([field.clamp(-1, 1) / 2, look], 1), k, seed)
    return by_first_node(labels, cluster_count(k)).unflatten(1, graph.shape)
