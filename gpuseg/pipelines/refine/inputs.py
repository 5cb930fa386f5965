"""Read the arguments of `refine`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks, notes
from gpuseg.core.errors import InputError, warn
from gpuseg.core.tensors import as_float
from gpuseg.image.arrays import as_tensor
from gpuseg.image.inputs import is_coarser
from gpuseg.image.raster import ImageLike, as_raster, batch_of
from gpuseg.pipelines.refine import defaults, step


class Logits(NamedTuple):
    """A checked batch of two or more classes, and whether it came as one channel."""

    values: Tensor
    is_sigmoid: bool


class Settings(NamedTuple):
    """The caller's options or their defaults, in the units of `defaults.CRF`."""

    reach: float
    strength: float
    spread: float


def read_logits(value: ImageLike, picture: Tensor) -> Logits:
    """With the type and the device of the batch `picture`."""
    raster = as_raster("logits", _with_class_axis_known(value, picture))
    logits = as_float(batch_of(raster).values).to(picture)
    _check_size(logits, picture)
    checks.refuse("logits", logits.isnan(), "NaN", "use −inf to rule a class out")
    if _resembles_probabilities(logits):
        warn("logits look like probabilities; pass their logarithm, or for one channel their logit")
    is_sigmoid = logits.shape[1] == 1
    if is_sigmoid:
        logits = step.two_class_logits(logits)
    return Logits(logits.clamp(step.FLOOR, -step.FLOOR), is_sigmoid)


def read_settings(
    logits: Tensor,
    picture: Tensor,
    *,
    reach: float | None,
    strength: float | None,
    spread: float | None,
) -> Settings:
    """From the units of `refine`: pixels for `reach`, and Lab for `spread`."""
    numbers = defaults.CRF
    usual_reach = step.usual_reach(tuple(logits.shape[2:]), numbers.reach)
    settings = Settings(usual_reach, numbers.strength, numbers.spread)
    if reach is not None:
        side = picture.shape[2:].numel() ** (1 / (picture.ndim - 2))
        settings = settings._replace(reach=checks.number("reach", reach) / side)
    if strength is not None:
        settings = settings._replace(strength=checks.number("strength", strength, least=0))
    if spread is not None:
        settings = settings._replace(spread=checks.number("spread", spread) / 100)
    return settings


def _with_class_axis_known(value: ImageLike, picture: Tensor) -> ImageLike:
    """An array of logits may have its classes first, as a network's do, or last, as pictures have.

    In the first case it becomes a tensor, which is always read so.
    """
    if not isinstance(value, np.ndarray) or value.ndim < 3:
        return value
    plane = torch.empty(1, 1, *value.shape[-2:], device="meta")
    is_full_size = value.shape[-2:] == picture.shape[-2:]
    fits_as_first = is_full_size or is_coarser(plane, picture[:1], slack=defaults.ASPECT_SLACK)
    fits_as_last = value.shape[:2] == picture.shape[2:]
    if value.ndim == 3 and (fits_as_last or not fits_as_first):
        return value
    as_last = torch.empty(1, 1, *value.shape[:2], device="meta")
    if value.ndim == 3 and is_coarser(as_last, picture[:1], slack=defaults.ASPECT_SLACK):
        notes.record(
            "logit_axes",
            f"logits of shape {value.shape} fit the picture with their classes first or last, and were "
            "read as first. To state it, pass gpuseg.Raster(logits, axes), or --logit-axes",
        )
    return as_tensor("logits", value)


def _check_size(logits: Tensor, picture: Tensor) -> None:
    if logits.ndim != picture.ndim or len(logits) != len(picture):
        raise InputError(
            f"logits make a batch of shape {tuple(logits.shape)}, and the image one of "
            f"{tuple(picture.shape)}; they need the same batch and the same number of axes"
        )
    is_full_size = logits.shape[2:] == picture.shape[2:]
    if not is_full_size and not is_coarser(logits, picture, slack=defaults.ASPECT_SLACK):
        raise InputError(
            f"logits have the size {tuple(logits.shape[2:])} and the image "
            f"{tuple(picture.shape[2:])}; they need the same aspect, with the logits no finer"
        )


def _resembles_probabilities(logits: Tensor) -> bool:
    if not checks.readable(logits) or logits.numel() == 0:
        return False
    if not 0 <= logits.min() < logits.max() <= 1:
        return False
    if logits.shape[1] == 1:
        return True
    return bool((logits.sum(1) - 1).abs().max() < defaults.PROBABILITY_TOLERANCE)
