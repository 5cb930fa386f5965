"""Made inputs with a known truth."""

import numpy as np
import torch


def rand(*shape, seed=0, dtype=torch.float32):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def randn(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def disc(height=40, width=48):
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    return (y - height // 2) ** 2 + (x - width // 2) ** 2 <= (min(height, width) * 0.3) ** 2


def photo(height=40, width=48, *, noise=0.05, seed=0):
    """An orange disc on blue, `(3,H,W)`, in steps of 1/255."""
    inside, outside = torch.tensor([[0.9, 0.6, 0.2], [0.1, 0.2, 0.5]])[..., None, None]
    clean = torch.where(disc(height, width), inside, outside)
    return ((clean + noise * randn(3, height, width, seed=seed)).clamp(0, 1) * 255).round() / 255


def agreement(first, second):
    return float((first == second).float().mean())


def difference_matrices(shape, periodic, spacing=None):
    """Dense forward differences on the flattened grid, one matrix an axis."""
    spacing = spacing or (1,) * len(shape)
    matrices = []
    for axis, length in enumerate(shape):
        line = np.roll(np.eye(length), 1, 1) - np.eye(length)
        if not periodic:
            line[-1] = 0
        before, after = np.eye(int(np.prod(shape[:axis]))), np.eye(int(np.prod(shape[axis + 1 :])))
        matrices.append(np.kron(np.kron(before, line), after) * min(spacing) / spacing[axis])
    return matrices
