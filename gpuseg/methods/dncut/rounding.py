"""From the relaxed field to labels: two sides, or more regions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import eigen
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import Scene, blank
from gpuseg.methods.dncut.constraints import Area, Constraint
from gpuseg.methods.dncut.qp import Program
from gpuseg.ops import nodata
from gpuseg.ops.assignment import by_first_node, one_hot, region_means
from gpuseg.ops.kmeans import kmeans
from gpuseg.ops.noise import contrast


def positive_side(
    field: Tensor,
    first_size: Tensor,
    constraints: Sequence[Constraint],
    init: str,
    seed: int,
    valid: Tensor | None,
) -> Tensor:
    """Under a weak prior the ratio falls by sliding the whole field to one side of 0.

    So the order of the values comes from the last field, and the size of the side from the first.
    """
    values = field.flatten(1)
    if init == "paper":
        scaled = values / values.abs().amax(1, keepdim=True).clamp(min=1e-30)
        labels, centers = kmeans(scaled[:, None], 2, seed=seed, valid=valid)
        return (labels == centers.argmax(1)).view(field.shape)
    nodes = (
        torch.full_like(first_size, values.shape[1]) if valid is None else valid.flatten(1).sum(1)
    )
    values = values if valid is None else values.where(valid.flatten(1), -torch.inf)
    count, (ordered, order) = first_size[:, None], values.sort(descending=True, stable=True)
    areas = [one for one in constraints if isinstance(one, Area) and one.within is None]
    if areas:
        # In whole millionths, so that a share such as 0.3 of 100 nodes is 30.
        least = -(-round(1e6 * max(one.least for one in areas)) * nodes[:, None] // 10**6)
        most = round(1e6 * min(one.most for one in areas)) * nodes[:, None] // 10**6
        return (order.argsort(1) < count.clamp(least, most)).view(field.shape)
    # The margin keeps together the nodes of a group, whose values differ by rounding.
    level = ordered.gather(1, (count - 1).clamp(min=0)) - 1e-4 * bool(constraints)
    return ((values >= level) & (count > 0)).view(field.shape)


def many_regions(scene: Scene, field: Tensor, k: int, seed: int, tol: float) -> Tensor:
    """One field cannot tell all regions apart, so the look or the spectrum is clustered with it."""
    graph, look, _, valid, _ = scene
    if look is None:
        look = eigen.weighted(
            eigen.smallest(graph, k, seed=seed, tol=1e-3, max_iter=300, name=None)
        )
    else:
        # Spread along the graph, or texture would make clusters of specks.
        leak = 0.02 * graph.degree
        look = Program(graph, blank(graph), (), tol and 1e-2).inverse(leak, leak * look, look)
    look = look / per_sample_view(contrast(look, valid) * look.shape[1] ** 0.5 + 1e-6, look)
    labels = _merged_clusters(graph, torch.cat([field.clamp(-1, 1) / 2, look], 1), k, seed, valid)
    return labels.unflatten(1, graph.shape)


def _merged_clusters(
    graph: Graph, points: Tensor, k: int, seed: int, valid: Tensor | None
) -> Tensor:
    """Over-clustering and greedy merging (section 4.3). Labels are `(B, N)`."""
    count = 4 * k + 4
    labels = kmeans(points.flatten(2), count, seed=seed, restarts=2, valid=valid)[0]
    labels = nodata.marked(labels, valid)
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
    return by_first_node(owner.gather(1, labels.clamp(min=0)), count, valid)
