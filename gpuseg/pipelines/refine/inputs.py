"""Read the arguments of `refine`."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from torch import Tensor

from gpuseg.core import checks, notes
from gpuseg.core.errors import InputError, warn
from gpuseg.core.tensors import as_float
from gpuseg.image.arrays import as_tensor
from gpuseg.image.inputs import has_aspect
from gpuseg.image.raster import ImageLike, as_raster, batch_of
from gpuseg.image.scale import TYPE_WHITES
from gpuseg.ops import resize
from gpuseg.pipelines.refine import defaults, step
from gpuseg.scribbles.maps import numbers_in

Kind: TypeAlias = Literal["logits", "probabilities", "labels"]

_MOST_LABELS = 256


class Logits(NamedTuple):
    """A checked batch of two or more classes, no finer than the picture.

    Attributes:
        is_sigmoid: Whether it came as one channel.
        labels: If it came as a mask, the label that each channel stands for.
    """

    values: Tensor
    is_sigmoid: bool = False
    labels: Tensor | None = None


class Settings(NamedTuple):
    """The caller's options or their defaults, in the units of `defaults.CRF`."""

    reach: float
    strength: float
    spread: float


def read_logits(value: ImageLike, picture: Tensor, kind: Kind, void: int | None) -> Logits:
    """With the type and the device of the batch `picture`."""
    checks.choice("kind", kind, get_args(Kind))
    if kind == "labels":
        found = _of_labels(value, picture, void)
    elif void is not None:
        raise InputError('void is a value in a mask, so it needs kind="labels"')
    else:
        found = _of_scores(value, picture, are_probabilities=kind == "probabilities")
    return found._replace(values=_fitted(found.values, picture))


def _of_scores(value: ImageLike, picture: Tensor, *, are_probabilities: bool) -> Logits:
    given = batch_of(as_raster("logits", _with_class_axis_known(value, picture))).values
    logits = as_float(given).to(picture)
    checks.refuse("logits", logits.isnan(), "NaN", "use −inf to rule a class out")
    if are_probabilities:
        is_zero_or_one = given.dtype in TYPE_WHITES and logits.numel() > 0 and logits.max() <= 1
        logits = _logits_of(logits / (1 if is_zero_or_one else TYPE_WHITES.get(given.dtype, 1)))
    elif _resembles_probabilities(logits):
        warn(
            'logits look like probabilities; if they are, pass kind="probabilities" or --kind probabilities'
        )
    is_sigmoid = logits.shape[1] == 1
    if is_sigmoid:
        logits = step.two_class_logits(logits)
    return Logits(logits.clamp(step.FLOOR, -step.FLOOR), is_sigmoid)


def _logits_of(probabilities: Tensor) -> Tensor:
    margin = defaults.PROBABILITY_MARGIN
    is_outside = (probabilities < -margin) | (probabilities > 1 + margin)
    checks.refuse("logits", is_outside, "a value outside 0–1", "probabilities lie within that")
    if probabilities.shape[1] == 1:
        return probabilities.logit(margin)
    return probabilities.clamp(min=margin).log()


def _of_labels(value: ImageLike, picture: Tensor, void: int | None) -> Logits:
    """A void pixel favours no class, so its neighbours decide."""
    numbers, missing = numbers_in("logits", value)
    if numbers.is_floating_point():
        checks.refuse("logits", numbers.frac() != 0, "a fraction", "labels are whole numbers")
    numbers = numbers.long() if missing is None else numbers.long().masked_fill(missing, -1)
    if numbers.ndim == picture.ndim - 2:
        numbers = numbers[None]
    if numbers.ndim < picture.ndim:
        numbers = numbers[:, None]
    numbers = numbers.to(picture.device)
    labels = numbers.unique()
    labels = labels[(labels >= 0) & (labels != (-1 if void is None else void))]
    if not 0 < len(labels) <= _MOST_LABELS:
        raise InputError(
            f"a mask needs 1 to {_MOST_LABELS} labels that are not void; got {len(labels)}"
        )
    if len(labels) == 1:
        labels = labels.repeat(2)
    is_member = numbers == labels.view(-1, *[1] * (numbers.ndim - 2))
    return Logits(defaults.MASK_LOGIT * is_member.to(picture), labels=labels)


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
    if value.ndim > 3:
        return as_tensor("logits", value)
    size = picture.shape[-2:]
    if value.shape[:2] == size:
        return value
    fits_as_first, fits_as_last = (
        _fits_picture(x, size) for x in (value.shape[1:], value.shape[:2])
    )
    is_first = fits_as_first or (not fits_as_last and value.shape[0] <= value.shape[2])
    if fits_as_first == fits_as_last:
        notes.record(
            "logit_axes",
            f"logits of shape {value.shape} could have their classes first or last, and were read as "
            f"{'first' if is_first else 'last'}. To state it, pass gpuseg.Raster(logits, axes), or "
            "--logit-axes",
        )
    return as_tensor("logits", value) if is_first else value


def _fits_picture(size: Sequence[int], picture_size: Sequence[int]) -> bool:
    return has_aspect(size, picture_size, slack=defaults.ASPECT_SLACK)


def _fitted(logits: Tensor, picture: Tensor) -> Tensor:
    """Along an axis where they are finer than the picture, the logits are averaged down to it."""
    if logits.ndim != picture.ndim or len(logits) != len(picture):
        raise InputError(
            f"logits make a batch of shape {tuple(logits.shape)}, and the image one of "
            f"{tuple(picture.shape)}; they need the same batch and the same number of axes"
        )
    size, picture_size = tuple(logits.shape[2:]), tuple(picture.shape[2:])
    if 0 in size:
        raise InputError(f"logits are empty, with the size {size}")
    if not _fits_picture(size, picture_size):
        notes.record(
            "logit_aspect",
            f"logits of size {size} were stretched over the whole picture of {picture_size}. If the "
            "network saw it padded or cropped, cut the logits or the picture to match",
        )
    smaller = tuple(map(min, size, picture_size))
    if smaller == size:
        return logits
    return resize.linear(logits, smaller, antialias=logits.ndim == 4)


def _resembles_probabilities(logits: Tensor) -> bool:
    if not checks.readable(logits) or logits.numel() == 0:
        return False
    if not 0 <= logits.min() < logits.max() <= 1:
        return False
    if logits.shape[1] == 1:
        return True
    return bool((logits.sum(1) - 1).abs().max() < defaults.PROBABILITY_TOLERANCE)
