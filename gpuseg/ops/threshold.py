"""Otsu's threshold, for a batch."""

import torch
from torch import Tensor


def otsu(values: Tensor) -> Tensor:
    """For `(B, N)` in 0–1: the level `(B,)` with the most variance between the two classes."""
    bins = (values.detach() * 255).round_().long()
    counts = torch.zeros_like(bins[:, :1]).repeat(1, 256)
    counts.scatter_add_(1, bins, bins.new_ones(()).expand_as(bins))
    levels = torch.arange(256, device=values.device)
    # Summed as whole numbers, which a GPU repeats exactly.
    sums = counts.cumsum(1), (counts * levels).cumsum(1)
    below, moment = (x.to(values) / values.shape[1] for x in sums)
    between = (moment[:, -1:] * below - moment).square() / (below * (1 - below)).clamp(min=1e-7)
    # In an empty stretch all levels are as good, and its middle is the safest.
    best = between >= between.amax(1, keepdim=True) * (1 - 1e-5)
    middle = (best * levels).sum(1) / best.sum(1)
    return (middle + 0.5).to(values) / 255
