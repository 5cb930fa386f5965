"""Convex constraints on the field of `dncut`. Pass any number of them as `constraints=[...]`.

The field has one value for each pixel or node, near +1 on one side of the cut and −1 on the other.
"""

from gpuseg.methods.dncut.constraints import (
    Area,
    Balance,
    Ball,
    Box,
    Constraint,
    ConvexSet,
    Grouping,
    LinearEquality,
    LinearInequality,
)

__all__ = [
    "Area",
    "Balance",
    "Ball",
    "Box",
    "Constraint",
    "ConvexSet",
    "Grouping",
    "LinearEquality",
    "LinearInequality",
]
