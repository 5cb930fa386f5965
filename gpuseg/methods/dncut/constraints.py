"""The constraints that users name, each turned into the one form that the solver takes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.graph.sparse import is_sparse, sparse_entries
from gpuseg.image.arrays import as_tensor
from gpuseg.image.raster import ImageLike
from gpuseg.methods.dncut.rules import Rule, rows_between
from gpuseg.ops import prox
from gpuseg.ops.assignment import region_means
from gpuseg.scribbles.maps import as_map, as_scribbles


class Constraint(ABC):
    """The base of all constraints. For a set of your own, use `ConvexSet`."""

    @abstractmethod
    def _rule(self, mass: Tensor) -> Rule:
        """For nodes with the degrees `mass`, `(B, 1, *shape)`."""

    def _among(self, valid: Tensor) -> "Constraint":
        """The same constraint for a picture of which only the `valid` pixels have data."""
        return self


@dataclass(frozen=True)
class Box(Constraint):
    """Every value lies between `low` and `high`."""

    low: float = -1.0
    high: float = 1.0

    def _rule(self, mass: Tensor) -> Rule:
        if not self.low <= self.high:
            raise InputError(f"{self} is infeasible: low must not be above high")
        return Rule(lambda y: y.clamp(self.low, self.high))


@dataclass(frozen=True)
class Ball(Constraint):
    """‖y − center‖ is at most `radius`. None is √N, the ball round the unit box."""

    radius: float | None = None
    center: float = field(default=0.0, kw_only=True)

    def _rule(self, mass: Tensor) -> Rule:
        radius = mass.shape[2:].numel() ** 0.5 if self.radius is None else self.radius
        radius = checks.number("the radius of Ball", radius, least=0)
        axes = tuple(range(1, mass.ndim))
        return Rule(lambda y: y - prox.l2(y - self.center, radius, axes))


@dataclass(frozen=True)
class ConvexSet(Constraint):
    """Any closed convex set. `project` takes one sample's field and gives the set's nearest point."""

    project: Callable[[Tensor], Tensor]

    def _rule(self, mass: Tensor) -> Rule:
        def project(signal: Tensor) -> Tensor:
            shape = tuple(signal.shape[2:])
            points = [self.project(sample[0].clone()) for sample in signal]
            if not all(isinstance(point, Tensor) and point.shape == shape for point in points):
                raise InputError(f"ConvexSet's project must return a tensor {shape}")
            return torch.stack(points)[:, None].to(signal)

        return Rule(project)


@dataclass(frozen=True, eq=False)
class Grouping(Constraint):
    """Nodes with the same value above 0 in `groups` take one value, whichever side that is on."""

    groups: ImageLike = field(repr=False)

    def _rule(self, mass: Tensor) -> Rule:
        groups = as_scribbles(self.groups, mass, "groups")
        values, indices = groups.flatten(1).unique(return_inverse=True)
        is_grouped = groups[:, None] > 0

        def deviation(signal: Tensor) -> Tensor:
            """From the mean of each node's group. This is a projection, so it is its own adjoint."""
            means, _ = region_means(signal.flatten(2), indices, len(values))
            own_mean = means[..., 0].gather(1, indices).view(signal.shape)
            return (signal - own_mean) * is_grouped

        return Rule(
            project=torch.zeros_like,
            apply=deviation,
            adjoint=deviation,
            diagonal=is_grouped.to(mass),
        )


@dataclass(frozen=True)
class Balance(Constraint):
    """The mean of the field, weighted by degree, is `mean`. At 0 both sides have equal volume."""

    mean: float = 0.0

    def _rule(self, mass: Tensor) -> Rule:
        mean = checks.number("the mean of Balance", self.mean, least=-1, most=1)
        total = mean * mass.flatten(1).sum(1)[:, None]
        return rows_between(mass.flatten(2), total, total, mass)


@dataclass(frozen=True, eq=False)
class Area(Constraint):
    """The positive side covers between the shares `least` and `most` of the nodes.

    This bounds the mean of (y + 1) / 2. The threshold then moves, if it must, so that the labels
    obey too. `within` counts only the nodes of a mask, and leaves the threshold alone.
    """

    least: float = 0.0
    most: float = 1.0
    within: ImageLike | None = field(default=None, kw_only=True, repr=False)

    def _among(self, valid: Tensor) -> "Area":
        if self.within is None:
            return replace(self, within=valid[:, 0])
        within = as_map("within", self.within, valid) != 0
        return replace(self, within=valid[:, 0] & within)

    def _rule(self, mass: Tensor) -> Rule:
        for share in (self.least, self.most):
            checks.number("each share of Area", share, least=0, most=1)
        if self.least > self.most:
            raise InputError(f"{self} is infeasible: least must not be above most")
        row = self._counted(mass).flatten(1)[:, None]
        size = row.sum(2)
        return rows_between(row, (2 * self.least - 1) * size, (2 * self.most - 1) * size, mass)

    def _counted(self, like: Tensor) -> Tensor:
        """1 at the nodes that the shares are taken of, and else 0."""
        if self.within is None:
            return torch.ones_like(like)
        return (as_map("within", self.within, like) != 0).to(like)


@dataclass(frozen=True, eq=False)
class LinearEquality(Constraint):
    """`matrix` · y = `values`. `matrix` is `(M, N)`, dense or sparse, or `(M, H, W)`, or one row."""

    matrix: Any = field(repr=False)
    values: Any = field(repr=False)

    def _rule(self, mass: Tensor) -> Rule:
        rows, values = _linear(self.matrix, self.values, mass)
        return rows_between(rows, values, values, mass)


@dataclass(frozen=True, eq=False)
class LinearInequality(Constraint):
    """`matrix` · y ≤ `bounds`, with `matrix` as for `LinearEquality`."""

    matrix: Any = field(repr=False)
    bounds: Any = field(repr=False)

    def _rule(self, mass: Tensor) -> Rule:
        rows, bounds = _linear(self.matrix, self.bounds, mass)
        return rows_between(rows, torch.full_like(bounds, -math.inf), bounds, mass)


def _linear(matrix: Any, values: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """Rows, dense `(1, M, N)` or sparse `(M, N)`, and values `(1, M)`."""
    count = like.shape[2:].numel()
    if is_sparse(matrix):
        indices, entries = sparse_entries("matrix", matrix)
        rows = torch.sparse_coo_tensor(indices, entries, matrix.shape, check_invariants=True)
        rows = rows.to(like).coalesce()
    else:
        entries = as_tensor("matrix", matrix).to(like)
        rows = _flattened_rows(entries, like.shape[2:])
    right = torch.as_tensor(values).to(like).reshape(1, -1)

    has_all_columns = rows.ndim >= 2 and rows.shape[-1] == count
    if not has_all_columns or right.shape[1] not in (1, rows.shape[-2]):
        raise InputError(
            f"matrix needs one column for each of the {count} nodes and one row for each value; "
            f"got shape {tuple(matrix.shape)} and {right.shape[1]} values"
        )
    checks.finite("matrix", entries)
    checks.finite("the right side of a linear constraint", right)
    return rows, right


def _flattened_rows(matrix: Tensor, shape: torch.Size) -> Tensor:
    """`(1, M, N)` if each row is a picture of that shape or a list of its nodes; else as it is."""
    count = shape.numel()
    if matrix.shape[-len(shape) :] == shape or matrix.shape[-1:] == (count,):
        return matrix.reshape(1, -1, count)
    return matrix
