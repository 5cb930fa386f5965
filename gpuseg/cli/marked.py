"""The tasks of the commands that take one picture and its scribbles."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import gpuseg
from gpuseg.cli import console
from gpuseg.core.errors import InputError
from gpuseg.io import Scribbles, read_scribbles, write_image
from gpuseg.io.limit import MAX_VALUES
from gpuseg.jobs.answers import Answer, stopping
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.plan import split_variable
from gpuseg.jobs.task import Facts, Target
from gpuseg.jobs.tasks.classify import Labelling


@dataclass
class Learn(Labelling):
    """`gpuseg classify` with scribbles."""

    scribbles: Path
    max_values: int | None
    save_model: Path | None
    options: dict[str, Any]

    @property
    def inputs(self) -> list[Path]:
        return [split_variable(self.scribbles)[0]]

    @property
    def outputs(self) -> list[Path]:
        return [self.save_model] if self.save_model else []

    def solve(self, batch: Tensor, spacing: tuple[float, ...] | None) -> Answer:
        found = _read(self.scribbles, batch[0], self.max_values)
        colors = _report_colors({value: f"class {value}" for value in found.colors}, found)
        answer, result = self._classified(batch, found.marks, spacing=spacing)
        if self.save_model:
            result.model.save(self.save_model)
        return replace(answer, facts=answer.facts | colors)


@dataclass
class Cutout(PictureTask):
    """`gpuseg cutout`."""

    scribbles: Path | None
    max_values: int | None
    object_color: tuple[int, ...] | None
    transparent: bool
    options: dict[str, Any]

    merges_grey = False

    @property
    def inputs(self) -> list[Path]:
        return [split_variable(self.scribbles)[0]] if self.scribbles else []

    def solve(self, batch: Tensor, spacing: tuple[float, ...] | None) -> Answer:
        marks, colors = None, {}
        if self.scribbles:
            found = _read(self.scribbles, batch[0], self.max_values)
            value = _object_class(found, self.object_color)
            marks = (found.marks > 0) * (2 - (found.marks == value).long())
            names = {v: "object" if v == value else f"background ({v})" for v in found.colors}
            colors = _report_colors(names, found)
        result = gpuseg.cutout(batch, marks, **self.options)
        return Answer(result.mask, colors | stopping(result))

    def write(self, target: Target, image: Tensor, answer: Answer) -> None:
        if self.transparent:
            write_image(target.output, image, opacity=answer.labels)
        else:
            super().write(target, image, answer)


def _read(argument: Path, image: Tensor, max_values: int | None) -> Scribbles:
    path, variable = split_variable(argument)
    return read_scribbles(path, image=image, variable=variable, max_values=max_values or MAX_VALUES)


def _report_colors(names: dict[int, str], scribbles: Scribbles) -> Facts:
    """Print which colour became which class, and return the same as facts."""
    codes = {names[value]: "#" + bytes(color).hex() for value, color in scribbles.colors.items()}
    if codes:
        console.say(", ".join(f"{code} is {name}" for name, code in codes.items()))
    return {"colors": codes} if codes else {}


def _object_class(found: Scribbles, wanted: tuple[int, ...] | None) -> int:
    """Class 1 of numbers. Of paint, the colour nearest `wanted`, or else nearest the middle."""
    if wanted is not None and found.colors:
        return min(found.colors, key=lambda value: math.dist(found.colors[value], wanted))
    if not found.painted or not found.colors:
        if found.marks.max() > 2:
            raise InputError(
                f"the scribbles have the values {found.marks.unique().tolist()[:9]}; use 1 for the "
                "object and 2 for the background, or paint them and give --object-color"
            )
        return 1
    size = torch.tensor(found.marks.shape)
    return min(
        found.colors,
        key=lambda value: float(((found.marks == value).nonzero() / size - 0.5).norm(dim=1).mean()),
    )
