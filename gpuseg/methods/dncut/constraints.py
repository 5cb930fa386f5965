"""The constraints that users name, each turned into the one form that the solver takes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.graph.sparse import is_sparse, sparse_entries
from gpuseg.image.arrays import as_tensor
from gpuseg.image.raster import ImageLike
from gpuseg.ops import prox
from gpuseg.ops.assignment import region_means
from gpuseg.ops.cg import Operator
from gpuseg.scribbles.maps import as_map, as_scribbles


def _same(signal: Tensor) -> Tensor:
    return signal


class Rule(NamedTuple):
    """`apply(y)` lies in the set that `project` projects on. `apply` has a norm of at most 1.

    y is `(B, 1, *shape)`. `diagonal` is the part of adjoint ∘ apply that a preconditioner needs.
    """

    project: Operator
    apply: Operator = _same
    adjoint: Operator = _same
    diagonal: Tensor | float = 1.0
    # Whether `apply` gives one number, which needs no iteration.
    is_one_row: bool = False

    def pull(self, signal: Tensor) -> Tensor:
        """The gradient of half the squared distance from the set."""
        seen = self.apply(signal)
        return self.adjoint(seen - self.project(seen))

    def violation(self, signal: Tensor) -> Tensor:
        """For each sample, how far some value must move, at the least, for the rule to hold."""
        seen = self.apply(signal)
        gap = seen - self.project(seen)
        pull, length = self.adjoint(gap).flatten(1).abs(), gap.flatten(1).norm(dim=1)
        # Rows that contradict each other leave a gap but no pull.
        return pull.amax(1).maximum(length.square() / (pull.sum(1) + 0.01 * length + 1e-30))


class Constraint(ABC):
    """The base of all constraints. For a set of your own, use `ConvexSet`."""

    @abstractmethod
    def _rule(self, mass: Tensor) -> Rule:
        """For nodes with the degrees `mass`, `(B, 1, *shape)`."""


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
            points = [self.project(sample[0].clone()) for sample in signal]
            if any(not isinstance(p, Tensor) or p.shape != signal.shape[2:] for p in points):
                raise InputError(
                    f"ConvexSet's project must return a tensor {tuple(signal.shape[2:])}"
                )
            return torch.stack(points)[:, None].to(signal)

        return Rule(project)


@dataclass(frozen=True, eq=False)
class Grouping(Constraint):
    """Nodes with the same value above 0 in `groups` take one value, whichever side that is on."""

    groups: ImageLike = field(repr=False)

    def _rule(self, mass: Tensor) -> Rule:
        groups = as_scribbles(self.groups, mass, "groups")
        values, numbers = groups.flatten(1).unique(return_inverse=True)
        grouped = groups[:, None] > 0

        def deviation(signal: Tensor) -> Tensor:
            means = region_means(signal.flatten(2), numbers, len(values))[0]
            return (signal - means[..., 0].gather(1, numbers).view(signal.shape)) * grouped

        return Rule(torch.zeros_like, deviation, deviation, grouped.to(mass))


@dataclass(frozen=True)
class Balance(Constraint):
    """The mean of the field, weighted by degree, is `mean`. At 0 both sides have equal volume."""

    mean: float = 0.0

    def _rule(self, mass: Tensor) -> Rule:
        level = checks.number("the mean of Balance", self.mean, least=-1, most=1) * mass.flatten(
            1
        ).sum(1)
        return rows_between(mass.flatten(2), level[:, None], level[:, None], mass)


@dataclass(frozen=True, eq=False)
class Area(Constraint):
    """The positive side covers between the shares `least` and `most` of the nodes.

    This bounds the mean of (y + 1) / 2. The threshold then moves, if it must, so that the labels
    obey too. `within` counts only the nodes of a mask, and leaves the threshold alone.
    """

    least: float = 0.0
    most: float = 1.0
    within: ImageLike | None = field(default=None, kw_only=True, repr=False)

    def _among(self, valid: Tensor | None) -> "Area":
        """With its shares taken of the valid nodes."""
        if valid is None:
            return self
        within = True if self.within is None else as_map("within", self.within, valid) != 0
        return replace(self, within=valid[:, 0] & within)

    def _rule(self, mass: Tensor) -> Rule:
        for share in (self.least, self.most):
            checks.number("each share of Area", share, least=0, most=1)
        if self.least > self.most:
            raise InputError(f"{self} is infeasible: least must not be above most")
        counted = (
            torch.ones_like(mass)
            if self.within is None
            else as_map("within", self.within, mass) != 0
        )
        row = counted.to(mass).flatten(1)[:, None]
        size = row.sum(2)
        return rows_between(row, (2 * self.least - 1) * size, (2 * self.most - 1) * size, mass)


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
    shape, count = tuple(like.shape[2:]), like.shape[2:].numel()
    if is_sparse(matrix):
        indices, entries = sparse_entries("matrix", matrix)
        rows = (
            torch.sparse_coo_tensor(indices, entries, matrix.shape, check_invariants=True)
            .to(like)
            .coalesce()
        )
    else:
        entries = rows = as_tensor("matrix", matrix).to(like)
        if rows.shape[-len(shape) :] == shape or rows.shape[-1:] == (count,):
            rows = rows.reshape(1, -1, count)
    values = torch.as_tensor(values).to(like).reshape(1, -1)
    if rows.ndim < 2 or rows.shape[-1] != count or values.shape[1] not in (1, rows.shape[-2]):
        raise InputError(
            f"matrix needs one column for each of the {count} nodes and one row for each value; "
            f"got shape {tuple(matrix.shape)} and {values.shape[1]} values"
        )
    checks.finite("matrix", entries)
    checks.finite("the right side of a linear constraint", values)
    return rows, values


def rows_between(rows: Tensor, low: Tensor, high: Tensor, like: Tensor) -> Rule:
    """low ≤ rows · y ≤ high, for rows that are dense `(B or 1, M, N)` or sparse `(M, N)`."""

    def times(matrix: Tensor, vectors: Tensor) -> Tensor:
        return (matrix @ vectors.T).T if matrix.is_sparse else (matrix @ vectors[..., None])[..., 0]

    columns = rows.t().coalesce() if rows.is_sparse else rows.mT
    ones = torch.ones_like(like).flatten(1)
    lengths = times(rows * rows, ones).sqrt()
    if checks.readable(lengths) and ((lengths == 0) & ((low > 0) | (high < 0))).any():
        raise InputError("the constraints are infeasible: a row of zeros cannot reach its bound")
    scale = 1 / lengths.where(lengths > 0, 1)
    # Gershgorin's bound on the norm, once each row has length 1.
    overlap = scale * times(rows.abs(), times(columns.abs(), scale))
    scale = scale / overlap.amax(1, keepdim=True).clamp(min=1).sqrt()
    return Rule(
        lambda seen: seen.clamp(low * scale, high * scale),
        lambda y: scale * times(rows, y.flatten(1)),
        lambda seen: times(columns, scale * seen).reshape(like.shape),
        0.0,
        rows.shape[-2] == 1,
    )
