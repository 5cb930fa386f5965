"""The task of `gpuseg cutout`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuseg.image.raster import Raster
from gpuseg.io import write_image
from gpuseg.jobs.answers import Answer, stopping
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.task import Input, Setup, Target
from gpuseg.jobs.tasks.marks import MarksFile, colors_of
from gpuseg.pipelines.cutout.pipeline import cutout
from gpuseg.pipelines.matte.pipeline import matte
from gpuseg.scribbles.numbering import Color, two_sided_marks


@dataclass
class Cutout(PictureTask):
    """Cut an object out of a picture."""

    scribbles: MarksFile | None
    object_color: Color | None
    transparent: bool
    options: dict[str, Any]
    soft: bool = False

    merges_grey = False

    @property
    def inputs(self) -> list[Path]:
        return [self.scribbles.path] if self.scribbles else []

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        marks, colors = None, {}
        if self.scribbles:
            found = self.scribbles.read(batch, setup)
            marks, names, notes = two_sided_marks(found, self.object_color)
            self.scribbles.tell(notes)
            colors = colors_of(names, found)
        result = cutout(batch, marks, **self.options)
        extras = {}
        if self.soft:
            found_matte = matte(batch, result.mask)
            extras = {"alpha": found_matte.alpha, "foreground": found_matte.foreground}
        return Answer(result.mask, colors | stopping(result), extras=extras)

    def form(self, source: Input, setup: Setup) -> tuple[str, tuple[str, ...]]:
        suffix, roles = super().form(source, setup)
        return ".png" if self.soft or self.transparent else suffix, roles

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        if self.soft:
            write_image(target.output, answer.extras["foreground"], opacity=answer.extras["alpha"])
        elif self.transparent:
            write_image(target.output, picture, opacity=answer.labels)
        else:
            super().write(target, picture, answer)
