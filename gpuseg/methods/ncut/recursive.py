"""The recursive two-way normalised cut."""

import torch
from torch import Tensor

from gpuseg.graph.base import Graph
from gpuseg.methods.ncut import defaults
from gpuseg.methods.ncut.spectral import Settings, relaxed_cut
from gpuseg.ops.assignment import one_hot


def recursive_cut(graph: Graph, fiedler: Tensor, k: int, settings: Settings) -> Tensor:
    """Labels `(B, *shape)` from k − 1 two-way cuts, each of the region that splits best.

    `fiedler` `(B, 1, *shape)` is the whole graph's first eigenvector after the constant one.
    """
    labels = torch.zeros_like(fiedler, dtype=torch.int64)
    for count in range(1, k):
        regions = one_hot(labels[:, 0], count)
        separated = graph.within(labels)
        if count > 1:
            fiedler = relaxed_cut(separated, 1, settings, regions).vectors
        # With the regions cut apart, the smallest eigenvector lies on the one that splits best.
        energies = regions.flatten(2) * separated.degree.flatten(2) * fiedler.flatten(2).square()
        chosen = energies.sum(2).argmax(1)
        members = labels.flatten(2) == chosen[:, None, None]
        split_off = _best_split(separated, fiedler, members)
        labels = labels.masked_fill(split_off.view(labels.shape), count)
    return labels[:, 0]


def _best_split(graph: Graph, fiedler: Tensor, members: Tensor) -> Tensor:
    """The `members` `(B, 1, N)` above the splitting point that gives the least normalised cut.

    Ncut(A, B) = cut(A, B) / assoc(A, V) + cut(A, B) / assoc(B, V).
    """
    degree = graph.degree.flatten(2)
    values = fiedler.flatten(2)
    low, high = (values * members).aminmax(dim=2, keepdim=True)
    volume = (degree * members).sum(2, keepdim=True)

    least_cost = torch.full_like(volume, torch.inf)
    best = torch.zeros_like(members)
    for step in range(1, defaults.SPLITTING_INTERVALS):
        splitting_point = low.lerp(high, step / defaults.SPLITTING_INTERVALS)
        above = members & (values > splitting_point)
        outflow = graph.laplacian(above.to(degree).view(fiedler.shape)).flatten(2)
        cut = (outflow * above).sum(2, keepdim=True)
        association = (degree * above).sum(2, keepdim=True)
        cost = cut / association + cut / (volume - association)
        best = above.where(cost < least_cost, best)
        # `fmin` skips the NaN of a split that leaves one part empty.
        least_cost = least_cost.fmin(cost)
    return best
