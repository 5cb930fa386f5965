"""A photograph's main subject, by two linear probes on the tokens of one backbone."""

import functools
from importlib import resources

import safetensors.torch
import torch
from torch import Tensor

from gpuseg.backbones.backbone import Backbone, Tokens, identity_of
from gpuseg.pipelines.priors import defaults


def probes_for(backbone: Backbone) -> Tensor | None:
    """`(2, features)`, or None for a backbone that has none."""
    return _probes().get(identity_of(backbone).digest)


@functools.cache
def _probes() -> dict[str, Tensor]:
    """By the digest of a backbone's weights. `benchmarks/fit/subject.py` writes them."""
    file = resources.files("gpuseg.pipelines.priors") / "weights/subject.safetensors"
    with torch.inference_mode(False):
        return {name: x.clone() for name, x in safetensors.torch.load(file.read_bytes()).items()}


def probe_features(tokens: Tokens) -> Tensor:
    """`(B, 2, N, features)`: the last two layers with each token's place; as they are, and centred.

    The first tells what kind of thing a token shows. The second tells how it differs from the rest
    of its picture, which holds for kinds that the probes never saw.
    """
    points = torch.cat(tokens.layers[-2:], 1).flatten(2).mT
    weights = tokens.share.flatten(2).mT
    mean = (points * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    axes = ((2 * torch.arange(n).to(points) + 1) / n - 1 for n in tokens.share.shape[2:])
    y, x = (axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij"))
    places = torch.stack([x**2, y**2, y, x**4, torch.ones_like(x)], 1)
    both = torch.stack([points, points - mean], 1)
    return torch.cat([both, places.expand(len(points), 2, -1, -1)], 3)


def hypotheses(tokens: Tokens, probes: Tensor | None, salient: Tensor) -> Tensor:
    """`(B, N, 1 or 3)`: fields that are above 0 on the subject. `salient` needs no fitted weights."""
    if probes is None:
        return salient
    scores = (probe_features(tokens) * probes.to(salient)[:, None]).sum(3).mT
    return torch.cat([scores, salient], 2)


def combined(fields: Tensor) -> Tensor:
    """`(B, N, 1)`. The salient field tends to find only a part, so it counts less against than for."""
    if fields.shape[2] == 1:
        return fields
    as_it_is, centered, salient = fields.split(1, 2)
    weights = defaults.SUBJECT
    total = (
        weights.probe * as_it_is
        + weights.centered_probe * centered
        + weights.salient * salient.clamp(min=0)
        + weights.not_salient * salient.clamp(max=0)
    )
    return (total + weights.bias).clamp(-defaults.FIELD_LIMIT, defaults.FIELD_LIMIT)
