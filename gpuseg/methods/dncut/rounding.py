"""The paper's ways from a relaxed field to labels: two clusters, or many that are then merged."""

import torch
from torch import Tensor

from gpuseg.graph.base import Graph
from gpuseg.methods.dncut import defaults
from gpuseg.ops import nodata
from gpuseg.ops.assignment import by_first_node, one_hot, region_means
from gpuseg.ops.kmeans import kmeans

# So many clusters' indicators are multiplied by the graph at once, to bound memory.
_CLUSTERS_PER_BLOCK = 8


def higher_cluster(field: Tensor, seed: int, valid: Tensor | None) -> Tensor:
    """True at the nodes in the higher of two clusters of the field's values."""
    values = field.flatten(1)
    scaled = values / values.abs().amax(1, keepdim=True).clamp(min=1e-30)
    labels, centers = kmeans(scaled[:, None], 2, seed=seed, valid=valid)
    return (labels == centers.argmax(1)).view(field.shape)


def merged_clusters(
    graph: Graph, points: Tensor, k: int, seed: int, valid: Tensor | None
) -> Tensor:
    """`k` regions by over-clustering and greedy merging (section 4.3). Labels are `(B, N)`."""
    count = defaults.CLUSTERS_PER_REGION * (k + 1)
    restarts = defaults.KMEANS_RESTARTS
    clusters, _ = kmeans(points.flatten(2), count, seed=seed, restarts=restarts, valid=valid)
    clusters = nodata.marked(clusters, valid)
    weights, sizes = _cluster_graph(graph, clusters, count, points)
    regions = _merge_greedily(weights, sizes > 0, k)
    return by_first_node(regions.gather(1, clusters.clamp(min=0)), count, valid)


def _cluster_graph(
    graph: Graph, clusters: Tensor, count: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """The summed weight of the edges between each two clusters, and each cluster's size."""
    indicators = one_hot(clusters.unflatten(1, graph.shape), count)
    columns = []
    for block in indicators.split(_CLUSTERS_PER_BLOCK, 1):
        to_block = graph.product(block.to(like)).flatten(2)
        means, sizes = region_means(to_block, clusters, count)
        columns.append(means * sizes[..., None])
    return torch.cat(columns, 2).clamp(min=0), sizes


def _merge_greedily(weights: Tensor, exists: Tensor, k: int) -> Tensor:
    """Each cluster's region, after joining the most strongly linked pair until `k` are left."""
    count = exists.shape[1]
    indices = torch.arange(count, device=weights.device)
    is_pair = indices[:, None] < indices
    regions = indices.expand(len(weights), -1)
    for _ in range(count - k):
        shares = weights / weights.sum(2, keepdim=True).clamp(min=1e-30)
        can_merge = exists[:, :, None] & exists[:, None] & is_pair
        links = (shares + shares.mT).masked_fill(~can_merge, -1)
        best = links.flatten(1).argmax(1, keepdim=True)

        # A sample with empty clusters reaches k sooner, and then merges no more.
        is_absorbed = (indices == best % count) & (exists.sum(1, keepdim=True) > k)
        targets = torch.where(is_absorbed, best // count, indices)
        merge = one_hot(targets, count).to(weights)
        weights = merge @ weights @ merge.mT
        exists = exists & ~is_absorbed
        regions = targets.gather(1, regions)
    return regions
