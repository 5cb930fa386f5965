"""The one form of constraint that the solver takes: a linear map of the field lies in a convex set."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.methods.dncut import defaults
from gpuseg.ops.cg import Operator


def _identity(signal: Tensor) -> Tensor:
    return signal


class Rule(NamedTuple):
    """`apply(y)` lies in the set that `project` projects on. y is `(B, 1, *shape)`.

    Attributes:
        project: The projection on the set.
        apply: A linear map with a norm of at most 1.
        adjoint: Its adjoint.
        diagonal: The part of adjoint ∘ apply that a preconditioner needs.
        is_one_row: Whether `apply` gives one number. Such a program has a closed form.
    """

    project: Operator
    apply: Operator = _identity
    adjoint: Operator = _identity
    diagonal: Tensor | float = 1.0
    is_one_row: bool = False

    def residual(self, field: Tensor) -> Tensor:
        """From the nearest point of the set to `apply(field)`."""
        mapped = self.apply(field)
        return mapped - self.project(mapped)

    def gradient(self, field: Tensor) -> Tensor:
        """That of half the squared distance from the set."""
        return self.adjoint(self.residual(field))

    def violation(self, field: Tensor) -> Tensor:
        """For each sample, how far some value must move, at the least, for the rule to hold."""
        residual = self.residual(field)
        slopes = self.adjoint(residual).flatten(1).abs()
        distance = residual.flatten(1).norm(dim=1)
        # Rows that contradict each other leave a residual but no gradient.
        total_slope = slopes.sum(1) + defaults.CONTRADICTION_SHARE * distance + 1e-30
        return slopes.amax(1).maximum(distance.square() / total_slope)


def rows_between(rows: Tensor, low: Tensor, high: Tensor, like: Tensor) -> Rule:
    """low ≤ rows · y ≤ high, for rows that are dense `(B or 1, M, N)` or sparse `(M, N)`."""
    columns = rows.t().coalesce() if rows.is_sparse else rows.mT
    lengths = _times(rows * rows, torch.ones_like(like).flatten(1)).sqrt()
    _check_zero_rows(lengths, low, high)

    to_unit_length = 1 / lengths.where(lengths > 0, 1)
    # Gershgorin's bound on the squared norm, once each row has length 1.
    overlaps = to_unit_length * _times(rows.abs(), _times(columns.abs(), to_unit_length))
    scale = to_unit_length / overlaps.amax(1, keepdim=True).clamp(min=1).sqrt()
    return Rule(
        project=lambda mapped: mapped.clamp(low * scale, high * scale),
        apply=lambda field: scale * _times(rows, field.flatten(1)),
        adjoint=lambda mapped: _times(columns, scale * mapped).reshape(like.shape),
        diagonal=0.0,
        is_one_row=rows.shape[-2] == 1,
    )


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The product with each sample's vector."""
    if matrix.is_sparse:
        return (matrix @ vectors.T).T
    return (matrix @ vectors[..., None])[..., 0]


def _check_zero_rows(lengths: Tensor, low: Tensor, high: Tensor) -> None:
    if not checks.readable(lengths):
        return
    excludes_zero = (low > 0) | (high < 0)
    if ((lengths == 0) & excludes_zero).any():
        raise InputError("the constraints are infeasible: a row of zeros cannot reach its bound")
