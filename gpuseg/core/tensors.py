"""The working type and shape of tensors."""

from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Array: TypeAlias = np.ndarray[Any, Any]


def as_float(tensor: Tensor) -> Tensor:
    """In the working type: float32, unless it is float64 already."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def per_sample_view(values: Tensor, like: Tensor) -> Tensor:
    """View `(B,)` values so that they broadcast over the batch `like`."""
    return values.reshape(*values.shape[:1], *[1] * (like.ndim - 1))
