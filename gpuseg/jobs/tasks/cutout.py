"""The task of `gpuseg cutout`."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from gpuseg.core.errors import InputError, warn
from gpuseg.image.raster import Raster
from gpuseg.io.content import BLENDED, Request
from gpuseg.io.cutouts import FORMATS, Photograph, write_finished
from gpuseg.io.labels import LABEL_SUFFIXES
from gpuseg.io.masks import read_mask
from gpuseg.jobs.answers import Answer, convergence_facts
from gpuseg.jobs.companions import companion_files, process_in_pairs
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.reports import Facts
from gpuseg.jobs.targets import Input, OutputForm, Target
from gpuseg.jobs.task import Chunks, Reports
from gpuseg.jobs.tasks.marks import MarksFile, colors_of
from gpuseg.pipelines.cutout.pipeline import cutout
from gpuseg.pipelines.matte.pipeline import MatteResult, matte
from gpuseg.scribbles.numbering import Color, two_sided_marks


class Finish(NamedTuple):
    """How the picture of the object is written. `suffix` applies where the output is a folder."""

    suffix: str = ".png"
    background: tuple[int, ...] | None = None
    crop: int | None = None


@dataclass
class Cutout(PictureTask):
    """Write an object's mask; or the object on transparency, with a hard or a `soft` edge."""

    scribbles: MarksFile | None
    object_color: Color | None
    transparent: bool
    options: dict[str, Any]
    soft: bool

    merges_grey = False
    # It is set on a task only if it differs, so that earlier jobs' records still match.
    finish = Finish()

    @property
    def writes(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(FORMATS) if self._writes_picture else LABEL_SUFFIXES

    @property
    def _writes_picture(self) -> bool:
        return self.soft or self.transparent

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
        assert result.confidence is not None
        confidence = [round(value, 2) for value in result.confidence.tolist()]
        facts = colors | convergence_facts(result) | {"confidence": confidence}
        extras = _layers_of(matte(batch, result.mask)) if self.soft else {}
        return Answer(result.mask, facts, extras=extras)

    def form(self, source: Input, setup: Setup) -> OutputForm:
        form = super().form(source, setup)
        return form._replace(suffix=self.finish.suffix) if self._writes_picture else form

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        if not self._writes_picture:
            super().write(target, picture, answer)
            return
        if picture.axes != "CYX":
            raise InputError(
                "it is a stack, which one picture cannot hold; pick a page with --pages"
            )
        request = Request(pages=target.input.page, max_values=4 * picture.values.numel())
        write_finished(
            target.output,
            Photograph.of_file(target.source, picture, request),
            answer.extras.get("alpha", answer.labels),
            answer.extras.get("foreground"),
            self.finish.background,
            self.finish.crop,
        )

    def reading_notes(self, picture: Raster) -> Iterable[str]:
        """A picture that is written keeps its transparency."""
        return [note for note in picture.notes if note != BLENDED or not self._writes_picture]


class Matte(Cutout):
    """Write the object that another tool has found. `masks` is a file, or a folder of them by stem."""

    def __init__(self, masks: Path, *, soft: bool) -> None:
        super().__init__(None, None, transparent=True, options={}, soft=soft)
        self.masks = masks.absolute()

    @property
    def inputs(self) -> list[Path]:
        return companion_files(self.masks)

    def process(self, chunks: Chunks, setup: Setup) -> Reports:
        return process_in_pairs(self._with_mask_file, self.masks, chunks, setup)

    def _with_mask_file(self, path: Path) -> "Matte":
        single = copy.copy(self)
        single.masks = path
        return single

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        shares = read_mask(self.masks, batch, setup.max_values)
        try:
            result = (
                matte(batch, shares) if self.soft else matte(batch, shares, kind="mask", band=0)
            )
        except InputError as error:
            raise InputError(str(error).replace("trimap_or_mask", str(self.masks))) from error
        if not result.alpha.any():
            warn(f"{self.masks.name} shows no object, so nothing is left")
        extras = _layers_of(result) if self.soft else {}
        return Answer(result.alpha > 0.5, convergence_facts(result), extras=extras)


def _layers_of(result: MatteResult) -> dict[str, Tensor]:
    return {"alpha": result.alpha, "foreground": result.foreground}
