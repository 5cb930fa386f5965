"""Line a prediction up with each of its truths."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.inputs import ImageLike, as_tensor

Truth: TypeAlias = ImageLike | Sequence[ImageLike]


class Counts(NamedTuple):
    """Recall is `found` of `wanted`, and precision is `right` of `offered`."""

    found: float
    wanted: float
    right: float
    offered: float

    @property
    def f(self) -> float:
        """Their harmonic mean. Offering nothing where nothing is wanted scores 1."""
        if not self.wanted or not self.offered:
            return float(self.wanted == self.offered)
        recall, precision = self.found / self.wanted, self.right / self.offered
        return 2 * recall * precision / (recall + precision or 1)


def paired(prediction: ImageLike, truth: Truth) -> tuple[Tensor, list[Tensor]]:
    """Checked CPU tensors of one shape."""
    predicted = as_tensor("prediction", prediction).detach().cpu()
    given = truth if isinstance(truth, list | tuple) else [truth]
    truths = [as_tensor("truth", one).detach().cpu() for one in given]
    if not truths or predicted.numel() == 0:
        raise InputError("there is nothing to score: prediction or truth is empty")
    checks.finite("prediction", predicted)
    for one in truths:
        checks.finite("truth", one)
        if one.shape != predicted.shape:
            raise InputError(
                f"prediction has shape {tuple(predicted.shape)} and truth {tuple(one.shape)}; "
                "they must be the same"
            )
    return predicted, truths
