"""From the relaxed cuts to labels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import eigen
from gpuseg.graph.inputs import Scene, zero_signal
from gpuseg.methods.dncut import rounding
from gpuseg.methods.dncut.constraints import Area, Constraint
from gpuseg.methods.dncut.qp import Program
from gpuseg.methods.dncut.solve import Cut, Init
from gpuseg.ops import nodata
from gpuseg.ops.noise import contrast
from gpuseg.pipelines.constrained_cut import defaults
from gpuseg.pipelines.constrained_cut.graphs import rough_eigenpairs

# Shares are counted in whole millionths, so that 0.3 of 100 nodes is exactly 30.
_MILLION = 10**6


def strongest_class(field: Tensor, classes: list[int]) -> Tensor:
    """For a field with a channel for each class."""
    return torch.tensor(classes, device=field.device)[field.max(1).indices]


def two_classes(
    cut: Cut,
    classes: list[int],
    constraints: Sequence[Constraint],
    valid: Tensor | None,
    init: Init,
    seed: int,
) -> Tensor:
    """The first class on the positive side of the cut, and the second on the other."""
    if init == "paper":
        is_positive = rounding.higher_cluster(cut.field, seed, valid)
    else:
        is_positive = _highest_nodes(cut, constraints, valid)
    positive_class, negative_class = classes
    return torch.where(is_positive[:, 0], positive_class, negative_class)


def many_regions(scene: Scene, field: Tensor, k: int, seed: int, tol: float) -> Tensor:
    """One field cannot tell `k` regions apart, so features or eigenvectors are clustered with it."""
    if scene.features is None:
        features = eigen.weighted(rough_eigenpairs(scene.graph, k, seed))
    else:
        features = _smoothed(scene, scene.features, tol)
    spread = contrast(features, scene.valid) * features.shape[1] ** 0.5 + 1e-6
    features = features / per_sample_view(spread, features)
    points = torch.cat([field.clamp(-1, 1) * defaults.FIELD_WEIGHT, features], 1)
    labels = rounding.merged_clusters(scene.graph, points, k, seed, scene.valid)
    return labels.unflatten(1, scene.graph.shape)


def with_known_labels(labels: Tensor, marks: Tensor | None, valid: Tensor | None) -> Tensor:
    """Marked nodes have their class, and missing ones −1."""
    if marks is not None:
        labels = marks[:, 0].where(marks[:, 0] > 0, labels)
    return nodata.marked(labels, valid)


def _smoothed(scene: Scene, features: Tensor, tol: float) -> Tensor:
    """Diffused along the graph, or texture would give clusters of scattered pixels."""
    graph = scene.graph
    leak = defaults.SMOOTHING_LEAK * graph.degree
    program = Program(graph, zero_signal(graph), (), defaults.SMOOTHING_TOL if tol else 0)
    return program.inverse(leak, leak * features, features)


def _highest_nodes(cut: Cut, constraints: Sequence[Constraint], valid: Tensor | None) -> Tensor:
    """As many nodes as were positive in the first field, or the nearest number that `Area` allows.

    Under a weak prior the ratio falls by sliding the whole field to one side of 0. So the last field
    gives only the order of the nodes.
    """
    values = cut.field.flatten(1)
    if valid is not None:
        values = values.where(valid.flatten(1), -torch.inf)
    descending, order = values.sort(descending=True, stable=True)
    count = cut.first_size[:, None]

    areas = [area for area in constraints if isinstance(area, Area) and area.within is None]
    if areas:
        least, most = _allowed_counts(areas, cut, valid)
        ranks = order.argsort(1)
        return (ranks < count.clamp(least, most)).view(cut.field.shape)

    threshold = descending.gather(1, (count - 1).clamp(min=0))
    if constraints:
        # The values of a group's nodes differ by rounding, and must fall on one side.
        threshold = threshold - defaults.THRESHOLD_MARGIN
    return ((values >= threshold) & (count > 0)).view(cut.field.shape)


def _allowed_counts(areas: list[Area], cut: Cut, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """The fewest and the most positive nodes that all `areas` allow, each `(B, 1)`."""
    if valid is None:
        nodes = torch.full_like(cut.first_size, cut.field.shape[1:].numel())
    else:
        nodes = valid.flatten(1).sum(1)
    least_share = round(_MILLION * max(area.least for area in areas))
    most_share = round(_MILLION * min(area.most for area in areas))
    rounded_up = -(-least_share * nodes[:, None] // _MILLION)
    rounded_down = most_share * nodes[:, None] // _MILLION
    return rounded_up, rounded_down
