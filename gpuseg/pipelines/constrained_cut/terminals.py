"""From the `scribbles` and `prior` of `dncut` to its classes, and each node's ties to the two sides."""

from typing import Literal

import torch
from torch import Tensor

from gpuseg.backbones.backbone import Tokens
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float, per_sample_view
from gpuseg.graph import eigen
from gpuseg.graph.inputs import Scene, blank
from gpuseg.image.inputs import alongside, as_batch
from gpuseg.image.raster import ImageLike
from gpuseg.pipelines.priors import color, defaults
from gpuseg.pipelines.priors.objects import Objects
from gpuseg.scribbles.maps import as_map, channel_values, classes_in, numbers_in

Prior = Literal["gmm", "nearest", "none"] | ImageLike | None


def as_prior(value: ImageLike, scene: Scene) -> Tensor:
    """`(B, 1 or K, *shape)`."""
    like, (tensor, _) = scene.graph.degree, numbers_in("prior", value)
    has_channels = tensor.ndim > like.ndim - 2 + (scene.layout.batched and len(tensor) == len(like))
    if not has_channels:
        prior = as_map("prior", value, like, missing=0.5, valid=scene.valid)[:, None]
    elif like.ndim == 3:
        checks.finite("prior", tensor)
        prior = alongside("prior", (tensor if isinstance(value, Tensor) else tensor.T)[None], like)
    else:
        prior = alongside("prior", as_batch("prior", value, within=scene.valid)[0].values, like)
    prior = as_float(prior).to(like)
    advice = "if these are logits, apply softmax or sigmoid first"
    checks.refuse("prior", (prior < -1e-6) | (prior > 1 + 1e-6), "a value outside 0 to 1", advice)
    return prior


def class_values(marks: Tensor | None, given: Tensor | None) -> list[int]:
    """The labels. Of two, the first is the positive side; more are in rising order."""
    count = 0 if given is None else max(given.shape[1], 2)
    if marks is None:
        return list(range(count)) if count > 2 else [1, 0]
    if not checks.readable(marks):
        return list(range(1, (count or 2) + 1))
    if count:
        return channel_values(marks, "the prior", count).tolist()
    found = classes_in(marks).tolist()
    if not 2 <= len(found) <= 64:
        raise InputError(
            f"scribbles needs from 2 to 64 classes, or one class and a prior; got {len(found)}"
        )
    return found


def unary_of(given: Tensor, channel: int) -> Tensor:
    """From −1 to 1: how far one class of a prior is ahead of its best rival."""
    if given.shape[1] == 1:
        return 2 * given - 1
    rival = torch.cat([given[:, :channel], given[:, channel + 1 :]], 1).amax(1, keepdim=True)
    return (given[:, channel : channel + 1] - rival) / given.sum(1, keepdim=True).clamp(min=1e-12)


def terminal_weights(lean: Tensor, softness: float = 0) -> tuple[Tensor, Tensor]:
    """p⁺ and p⁻. `softness` rounds off their corner at 0, where a network's output starts."""
    size = (lean.square() + softness**2).sqrt() if softness else lean.abs()
    return (size + lean) / 2, (size - lean) / 2


def _by_objects(tokens: Tokens, look: Tensor, seeds: Tensor | None, seed: int) -> Tensor:
    """Towards the marked object, or with no marks the main one."""
    objects, colors = Objects(tokens), color.few_channels(look)
    known = objects.at(
        objects.salient() if seeds is None else objects.marked(seeds), colors.detach()
    )
    lean = color.by_mixtures(colors, known > 0.5, known < 0, seed)
    return torch.tanh(defaults.OBJECTS.say * known + 6 * defaults.OBJECTS.colors * lean)


def modelled(
    scene: Scene, prior: Prior, seeds: Tensor | None, init: str, seed: int
) -> tuple[Tensor, Tensor]:
    """p⁺ and p⁻, from 0 to 1, for a prior that is named or left to us."""
    graph, look, _, valid, _ = scene
    checks.choice("prior", prior, (None, "gmm", "nearest", "none"))
    if prior is not None and (seeds is None or (look is None and prior != "none")):
        raise InputError(f"prior={prior!r} needs scribbles, and but for 'none' a picture")
    if scene.tokens is not None and look is not None:
        return terminal_weights(_by_objects(scene.tokens, look, seeds, seed))
    if seeds is None:
        if init == "paper":
            return blank(graph) + 0.5, blank(graph) + 0.5
        if look is not None:
            return terminal_weights(color.by_two_colors(look, seed, valid))
        return terminal_weights(
            eigen.smallest(graph, 1, seed=seed, tol=1e-3, max_iter=300, name=None).vectors.tanh()
        )
    if look is None or prior == "none":
        return blank(graph), blank(graph)
    if prior == "nearest" or (prior is None and init == "paper"):
        near = color.likeness_to_seeds(look, seeds > 0), color.likeness_to_seeds(look, seeds < 0)
        return near if init == "paper" else terminal_weights(near[0] - near[1])
    # In a batch, a sample may lack a class that another has.
    present = per_sample_view((seeds > 0).flatten(1).any(1), seeds)
    contested = per_sample_view((seeds < 0).flatten(1).any(1), seeds)
    lean = color.by_mixtures(look, seeds > 0, seeds < 0, seed)
    return terminal_weights(lean.where(contested, 1).where(present, -1))
