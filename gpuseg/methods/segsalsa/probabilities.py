"""The `probabilities` argument."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import Layout, as_batch
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.image.scale import white_level

_ADVICE = "if these are logits or log-probabilities, apply softmax or sigmoid first"
# How far rounding may take a probability outside 0–1.
_ROUNDING = 1e-6


class Probabilities(NamedTuple):
    """`values` `(B, K, *space)` that sum to 1, the batch that they came from, and its layout."""

    values: Tensor
    batch: Raster
    layout: Layout


def as_probabilities(value: ImageLike) -> Probabilities:
    """Checked and normalised. A picture with no channel axis becomes two classes."""
    batch, layout = as_batch("probabilities", value, volumes=True)
    values = as_float(batch.values).contiguous()
    checks.refuse("probabilities", layout.picture(values < -_ROUNDING), "a negative value", _ADVICE)
    if not layout.has_channels:
        if not batch.values.is_floating_point():
            values = values / white_level(values.amax())
        values = _two_classes(values, layout)
    elif values.shape[1] == 1:
        raise InputError(
            "probabilities has one channel, and so one class; for a sigmoid's output p, "
            "pass 1 - p and p as two channels"
        )
    return Probabilities(_normalized(values), batch, layout)


def _two_classes(foreground: Tensor, layout: Layout) -> Tensor:
    too_high = layout.picture(foreground > 1 + _ROUNDING)
    checks.refuse("probabilities", too_high, "a value above 1", _ADVICE)
    return torch.cat([1 - foreground, foreground], 1)


def _normalized(likelihoods: Tensor) -> Tensor:
    likelihoods = likelihoods.clamp(min=0)
    peak = likelihoods.detach().amax(1, keepdim=True)
    # A pixel where all are 0 becomes uniform, and so takes the class of its neighbours.
    relative = torch.where(peak > 0, likelihoods / peak.where(peak > 0, 1), 1)
    return relative / relative.sum(1, keepdim=True)
