"""What LORSAL learns, and its predictions."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import execution
from gpuseg.core.tensors import as_float
from gpuseg.methods.lorsal.basis import gaussians

# Prediction holds this many basis values at once on a CPU, and a multiple on an accelerator.
_BLOCK_VALUES = 1 << 20
_ACCELERATOR_BLOCKS = 16


class Fitted(NamedTuple):
    """softmax(basis((x − mean) / scale) · weights + intercept). With no landmarks it is linear.

    A batch of them has a leading axis on every part.
    """

    mean: Tensor
    scale: Tensor
    weights: Tensor
    intercept: Tensor
    landmarks: Tensor | None = None

    def probabilities(self, features: Tensor) -> Tensor:
        """`(..., N, K)` for `(..., N, F)`, a block of rows at a time."""
        like = as_float(features[..., :0, :])
        model = self._to(like)
        blocks = features.split(self._rows_at_once(like), -2)
        return torch.cat([model._classes_first(block) for block in blocks], -1).mT

    def pruned(self) -> "Fitted":
        """A batch without the landmarks that none of its samples uses."""
        if self.landmarks is None:
            return self
        used = self.weights.any(2).any(0).nonzero()[:, 0]
        return self._replace(weights=self.weights[:, used], landmarks=self.landmarks[:, used])

    def sample(self, index: int) -> "Fitted":
        """One of a batch."""
        return Fitted(
            mean=self.mean[index],
            scale=self.scale[index],
            weights=self.weights[index],
            intercept=self.intercept[index],
            landmarks=None if self.landmarks is None else self.landmarks[index],
        )

    def _to(self, like: Tensor) -> "Fitted":
        return Fitted(
            mean=self.mean.to(like),
            scale=self.scale.to(like),
            weights=self.weights.to(like),
            intercept=self.intercept.to(like),
            landmarks=None if self.landmarks is None else self.landmarks.to(like),
        )

    def _rows_at_once(self, like: Tensor) -> int:
        values = _BLOCK_VALUES
        if execution.is_queued(like):
            values *= _ACCELERATOR_BLOCKS
        widest = max(*self.weights.shape[-2:], self.mean.shape[-1])
        return max(1, values // widest)

    def _classes_first(self, features: Tensor) -> Tensor:
        """Probabilities `(..., K, N)`. A softmax over few classes is several times as fast so."""
        points = (as_float(features) - self.mean[..., None, :]) / self.scale[..., None, :]
        basis = gaussians(points, self.landmarks)
        logits = (self.weights.mT @ basis.mT).add_(self.intercept[..., None])
        return logits.softmax(-2)
