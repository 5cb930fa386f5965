"""Give painted strokes the same class numbers in every file, though a file may lack some colours."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from gpuseg.core.errors import InputError
from gpuseg.scribbles import defaults
from gpuseg.scribbles.numbering import Color, Scribbles
from gpuseg.scribbles.strokes import hue_order


def with_one_legend(files: Sequence[Scribbles]) -> list[Scribbles]:
    """Paint is numbered round the hue circle, over all the files. Class numbers stay as they are."""
    marked = [found for found in files if found.marks.any()]
    if not any(found.painted for found in marked):
        return list(files)
    if not all(found.painted for found in marked):
        raise InputError("some scribbles are paint and others class numbers; use one kind for all")
    legend: list[Color] = []
    for found in marked:
        earlier = list(legend)  # Two colours of one file are two classes, however alike.
        legend += [color for color in found.colors.values() if not _is_among(color, earlier)]
    legend.sort(key=hue_order)
    return [_renumbered(found, legend) for found in files]


def _is_among(color: Color, others: list[Color]) -> bool:
    return any(math.dist(color, other) <= defaults.SAME_PAINT_DISTANCE for other in others)


def _renumbered(found: Scribbles, legend: list[Color]) -> Scribbles:
    numbers = [0]
    for color in found.colors.values():
        distances = [math.dist(color, other) for other in legend]
        numbers.append(1 + distances.index(min(distances)))
    marks = torch.tensor(numbers)[found.marks]
    return replace(found, marks=marks, colors=dict(enumerate(legend, 1)))
