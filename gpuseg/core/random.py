"""Random numbers that depend on a seed alone: not on the device, the batch or global state."""

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks


class Generator:
    """A stream of random tensors. Every sample of a batch is given the same ones."""

    def __init__(self, seed: int, like: Tensor) -> None:
        self._generator = np.random.default_rng(checks.integer("seed", seed, least=0))
        self._like = like

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on 0–1."""
        return torch.from_numpy(self._generator.random(shape)).to(self._like)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal."""
        return torch.from_numpy(self._generator.standard_normal(shape)).to(self._like)

    def exponential(self, *shape: int) -> Tensor:
        """Exponential with mean 1. `argmax(weights / exponential)` picks in proportion to the weights."""
        values = self._generator.standard_exponential(shape, dtype=np.float32) + 1e-20
        return torch.from_numpy(values).to(self._like)

    def spread(self, count: int, total: int) -> Tensor:
        """`count` distinct indices below `total`, one from each of `count` equal stretches."""
        edges = np.arange(count + 1) * total // count
        chosen = self._generator.integers(edges[:-1], edges[1:])
        return torch.from_numpy(chosen).to(self._like.device)
