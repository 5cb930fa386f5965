"""Check a prediction against its ground truth, and find the pixels to score."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.arrays import tensor_and_mask
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.scribbles.maps import numbers_in

Truth: TypeAlias = ImageLike | Sequence[ImageLike]


class Counts(NamedTuple):
    """Recall is `recalled` of `relevant`, and precision is `correct` of `predicted`."""

    recalled: float
    relevant: float
    correct: float = 0
    predicted: float = 0

    @property
    def recall(self) -> float:
        return self.recalled / self.relevant

    @property
    def f_measure(self) -> float:
        """The harmonic mean of the two. Predicting nothing where there is nothing scores 1."""
        if not self.relevant or not self.predicted:
            return float(self.relevant == self.predicted)
        recall = self.recall
        precision = self.correct / self.predicted
        return 2 * recall * precision / (recall + precision or 1)


class Paired(NamedTuple):
    """Checked CPU tensors of one shape.

    Attributes:
        predicted: The prediction.
        references: Each person's ground truth.
        valid: The pixels to score, or None for all.
    """

    predicted: Tensor
    references: list[Tensor]
    valid: Tensor | None

    def scored(self) -> tuple[Tensor, list[Tensor]]:
        """The prediction and the references at the pixels that count."""
        if self.valid is None:
            return self.predicted, self.references
        return self.predicted[self.valid], [each[self.valid] for each in self.references]


class _Map(NamedTuple):
    """One argument on the CPU, with the name that errors give it."""

    name: str
    values: Tensor
    missing: Tensor | None


def paired(prediction: ImageLike, truth: Truth, *, labels: bool = True) -> Paired:
    """Pixels that are missing from any map do not count. In `labels`, those include −1."""
    given = truth if isinstance(truth, list | tuple) else [truth]
    predicted = _as_map("prediction", prediction)
    references = [_as_map("truth", each) for each in given]
    _check_shapes(predicted.values, [each.values for each in references])
    maps = [predicted, *references]
    valid = _valid_pixels(maps, labels=labels)
    for each in maps:
        _check_finite(each, valid)
    return Paired(predicted.values, [each.values for each in references], valid)


def _as_map(name: str, value: object) -> _Map:
    if isinstance(value, Raster):
        values, missing = numbers_in(name, value)
        if missing is not None and missing.ndim < values.ndim:
            channel_axis = -len(value.sizes("ZYX")) - 1
            missing = missing.unsqueeze(channel_axis).expand_as(values)
    else:
        values, missing = tensor_and_mask(name, value)
    return _Map(name, values.detach().cpu(), None if missing is None else missing.cpu())


def _check_shapes(predicted: Tensor, references: list[Tensor]) -> None:
    if not references or predicted.numel() == 0:
        raise InputError("there is nothing to score: prediction or truth is empty")
    for reference in references:
        if reference.shape != predicted.shape:
            raise InputError(
                f"prediction has shape {tuple(predicted.shape)} and truth {tuple(reference.shape)}; "
                "they must be the same"
            )


def _valid_pixels(maps: list[_Map], *, labels: bool) -> Tensor | None:
    missing = [each.missing for each in maps if each.missing is not None]
    if labels:
        missing += _unlabelled([each.values for each in maps])
    if not missing:
        return None
    valid = ~torch.stack(missing).any(0)
    if not valid.any():
        raise InputError("there is nothing to score: no pixel is valid in both")
    return valid


def _unlabelled(maps: list[Tensor]) -> list[Tensor]:
    """Where each map that uses −1 for missing data has it."""
    with_nodata = [values for values in maps if _has_minus_one_as_least(values)]
    # Maps that all hold only −1 and 1 are signs, and nothing is missing from them.
    if not with_nodata or all(map(_holds_signs, maps)):
        return []
    return [values == -1 for values in with_nodata]


def _has_minus_one_as_least(values: Tensor) -> bool:
    is_signed_integer = values.dtype.is_signed and not values.is_floating_point()
    return is_signed_integer and bool(values.min() == -1)


def _holds_signs(values: Tensor) -> bool:
    return values.dtype.is_signed and bool((values.abs() == 1).all())


def _check_finite(scored: _Map, valid: Tensor | None) -> None:
    values = scored.values
    if values.is_floating_point():
        checks.finite(scored.name, values if valid is None else values.where(valid, 0))
