"""Order statistics of a long list of values."""

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks


def ranked(values: Tensor, rank: int) -> Tensor:
    """What would be at index `rank` if `values` `(N,)` were sorted. No gradient passes."""
    values = values.detach()
    if values.is_cpu and values.dtype in (torch.float32, torch.float64) and checks.readable(values):
        # NumPy selects many times as fast as PyTorch does.
        return values.new_tensor(np.partition(values.numpy(), rank)[rank])
    return values.sort().values[rank]
