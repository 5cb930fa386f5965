"""For the cut of one class against the rest: the fixed nodes, and the terminal weights.

A unary term runs from −1 at a node that is surely of another class to 1 at one surely of this.
"""

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph.inputs import Scene, zero_signal
from gpuseg.methods.dncut.solve import Init
from gpuseg.methods.dncut.step import TerminalWeights
from gpuseg.ops import nodata
from gpuseg.pipelines.constrained_cut import defaults
from gpuseg.pipelines.constrained_cut.graphs import rough_eigenpairs
from gpuseg.pipelines.constrained_cut.guidance import Guidance
from gpuseg.pipelines.priors import color, objects


def prior_strength(scene: Scene, guidance: Guidance, prior_weight: float | Tensor | None) -> Tensor:
    """The terminal weight of a sure node in each sample, shaped to broadcast."""
    if prior_weight is None:
        is_given = guidance.probabilities is not None
        prior_weight = defaults.GIVEN_PRIOR_WEIGHT if is_given else defaults.MODELLED_PRIOR_WEIGHT
    degree = scene.graph.degree
    share = checks.per_sample("prior_weight", prior_weight, degree, least=0)
    mean_degree = nodata.mean(degree, scene.valid).flatten().clamp(min=1e-6)
    return per_sample_view(share * mean_degree, degree)


def class_seeds(marks: Tensor | None, value: int, like: Tensor) -> Tensor:
    """1 at the marks of the class `value`, −1 at other marks, and 0 elsewhere."""
    if marks is None:
        return torch.zeros_like(like)
    signs = 2 * (marks == value).to(like) - 1
    return signs * (marks > 0)


def class_prior(
    scene: Scene, guidance: Guidance, value: int, seeds: Tensor, init: Init, seed: int
) -> TerminalWeights:
    """p⁺ and p⁻ of the class `value`, from 0 to 1."""
    if guidance.probabilities is not None:
        channel = sorted(guidance.classes).index(value)
        return terminal_weights(unary_of(guidance.probabilities, channel))
    _check_model(scene, guidance)
    marked = None if guidance.marks is None else seeds
    if scene.tokens is not None and scene.features is not None:
        return terminal_weights(objects.by_tokens(scene.tokens, scene.features, marked, seed))
    if marked is None:
        return _unmarked_prior(scene, init, seed)
    return _marked_prior(scene, guidance.model, marked, init, seed)


def weighted(
    prior: TerminalWeights, strength: Tensor, valid: Tensor | None, init: Init
) -> TerminalWeights:
    """The prior at its strength, and 0 where data is missing."""
    positive, negative = prior
    # The paper's initialisation scales the prior itself, by the numbers of seeds.
    if init != "paper":
        positive = positive * strength
        negative = negative * strength
    return TerminalWeights(nodata.zeroed(positive, valid), nodata.zeroed(negative, valid))


def unary_of(probabilities: Tensor, channel: int) -> Tensor:
    """By how much one class is more probable than its best rival."""
    if probabilities.shape[1] == 1:
        return 2 * probabilities - 1
    others = torch.cat([probabilities[:, :channel], probabilities[:, channel + 1 :]], 1)
    rival = others.amax(1, keepdim=True)
    margin = probabilities[:, channel : channel + 1] - rival
    return margin / probabilities.sum(1, keepdim=True).clamp(min=1e-12)


def terminal_weights(unary: Tensor, softness: float = 0) -> TerminalWeights:
    """Its positive and negative parts.

    `softness` rounds off their corner at 0, where an untrained network's output lies.
    """
    size = (unary.square() + softness**2).sqrt() if softness else unary.abs()
    return TerminalWeights((size + unary) / 2, (size - unary) / 2)


def _check_model(scene: Scene, guidance: Guidance) -> None:
    model = guidance.model
    checks.choice("prior", model, (None, "gmm", "nearest", "none"))
    if model is None:
        return
    lacks_picture = scene.features is None and model != "none"
    if guidance.marks is None or lacks_picture:
        raise InputError(f"prior={model!r} needs scribbles, and but for 'none' a picture")


def _unmarked_prior(scene: Scene, init: Init, seed: int) -> TerminalWeights:
    if init == "paper":
        undecided = zero_signal(scene.graph) + 0.5
        return TerminalWeights(undecided, undecided)
    if scene.features is not None:
        return terminal_weights(color.by_two_colors(scene.features, seed, scene.valid))
    fiedler_vector = rough_eigenpairs(scene.graph, 1, seed).vectors
    return terminal_weights(fiedler_vector.tanh())


def _marked_prior(
    scene: Scene, model: str | None, seeds: Tensor, init: Init, seed: int
) -> TerminalWeights:
    features = scene.features
    if features is None or model == "none":
        return TerminalWeights(zero_signal(scene.graph), zero_signal(scene.graph))
    if model is None:
        model = "nearest" if init == "paper" else "gmm"
    if model == "gmm":
        return terminal_weights(_by_marked_colors(features, seeds, seed))
    positive = color.affinity_to_seeds(features, seeds > 0)
    negative = color.affinity_to_seeds(features, seeds < 0)
    if init == "paper":
        return TerminalWeights(positive, negative)
    return terminal_weights(positive - negative)


def _by_marked_colors(features: Tensor, seeds: Tensor, seed: int) -> Tensor:
    inside, outside = seeds > 0, seeds < 0
    unary = color.by_mixtures(features, inside, outside, seed)
    # In a batch, a sample may lack a class that another has.
    has_class = per_sample_view(inside.flatten(1).any(1), seeds)
    has_rival = per_sample_view(outside.flatten(1).any(1), seeds)
    return unary.where(has_rival, 1).where(has_class, -1)
