"""The task of `gpuseg cutout`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuseg.image.raster import Raster
from gpuseg.io import write_image
from gpuseg.jobs.answers import Answer, convergence_facts
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.reports import Facts
from gpuseg.jobs.targets import Input, OutputForm, Target
from gpuseg.jobs.tasks.marks import MarksFile, colors_of
from gpuseg.pipelines.cutout.pipeline import cutout
from gpuseg.pipelines.matte.pipeline import matte
from gpuseg.scribbles.numbering import Color, two_sided_marks


@dataclass
class Cutout(PictureTask):
    """Write an object's mask; or the object on transparency, with a hard or a `soft` edge."""

    scribbles: MarksFile | None
    object_color: Color | None
    transparent: bool
    options: dict[str, Any]
    soft: bool

    merges_grey = False

    @property
    def inputs(self) -> list[Path]:
        return [self.scribbles.path] if self.scribbles else []

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        marks = None
        colors: Facts = {}
        if self.scribbles:
            scribbles = self.scribbles.read(batch, setup)
            marks, names, notes = two_sided_marks(scribbles, self.object_color)
            self.scribbles.warn_of(notes)
            colors = colors_of(names, scribbles)
        result = cutout(batch, marks, **self.options)
        extras = {}
        if self.soft:
            matted = matte(batch, result.mask)
            extras = {"alpha": matted.alpha, "foreground": matted.foreground}
        return Answer(result.mask, colors | convergence_facts(result), extras=extras)

    def form(self, source: Input, setup: Setup) -> OutputForm:
        form = super().form(source, setup)
        if self.soft or self.transparent:
            return form._replace(suffix=".png")
        return form

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        if self.soft:
            write_image(target.output, answer.extras["foreground"], opacity=answer.extras["alpha"])
        elif self.transparent:
            write_image(target.output, picture, opacity=answer.labels)
        else:
            super().write(target, picture, answer)
