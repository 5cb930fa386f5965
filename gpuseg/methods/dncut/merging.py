"""More than two regions from one field, by over-clustering and greedy merging (section 4.3)."""

import torch
from torch import Tensor

from gpuseg.graph.base import Graph
from gpuseg.ops.assignment import one_hot, region_means
from gpuseg.ops.kmeans import kmeans


def merged_clusters(graph: Graph, points: Tensor, k: int, seed: int) -> Tensor:
    """Labels `(B, N)` below the number of clusters, which is returned by `cluster_count`."""
    count = cluster_count(k)
    labels = kmeans(points.flatten(2), count, seed=seed, restarts=2)[0]
    ties = []
    for members in one_hot(labels.unflatten(1, graph.shape), count).split(8, 1):
        means, sizes = region_means(graph.product(members.to(points)).flatten(2), labels, count)
        ties.append(means * sizes[..., None])
    weights, alive = torch.cat(ties, 2).clamp(min=0), sizes > 0

    numbers = torch.arange(count, device=labels.device)
    owner = numbers.expand(len(labels), -1)
    for _ in range(count - k):
        shares = weights / weights.sum(2, keepdim=True).clamp(min=1e-30)
        allowed = alive[:, :, None] & alive[:, None] & (numbers[:, None] < numbers)
        pair = (shares + shares.mT).masked_fill(~allowed, -1).flatten(1).argmax(1, keepdim=True)
        gone = (numbers == pair % count) & (alive.sum(1, keepdim=True) > k)
        target = torch.where(gone, pair // count, numbers)
        fold = one_hot(target, count).to(weights)
        weights, alive, owner = fold @ weights @ fold.mT, alive & ~gone, target.gather(1, owner)
    return owner.gather(1, labels)


def cluster_count(k: int) -> int:
    return 4 * k + 4
