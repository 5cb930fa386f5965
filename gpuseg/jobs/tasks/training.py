"""The task of `gpuseg classify` with a folder of scribbles."""

import copy
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpuseg.core.errors import CallError, InputError, warn
from gpuseg.image.raster import Raster, batch_of
from gpuseg.jobs import sources
from gpuseg.jobs.answers import Answer
from gpuseg.jobs.companions import best_matches, companion_files
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.targets import Input, Target, stem
from gpuseg.jobs.task import Chunks, Reports, Task
from gpuseg.jobs.tasks.classify import Labelling, split_options
from gpuseg.jobs.tasks.marks import MarksFile, colors_of
from gpuseg.pipelines.classify.classifier import PixelClassifier
from gpuseg.scribbles.legend import with_one_legend
from gpuseg.scribbles.numbering import Scribbles

# As `gpuseg paint` names its files. One moment of a time-lapse has its number in the name.
_PAINT_SETTINGS = "gpuseg-paint.json"
_PAINTED_STEM = re.compile(r"(?P<picture>.*?)(\.t(?P<moment>\d+))?\.class-marks")


class _Sheet(NamedTuple):
    """A file of scribbles, for a whole picture or for one `moment` of a time-lapse."""

    path: Path
    picture_stem: str
    moment: int | None


class LearnFromMany(Labelling):
    """Learn one model from the pictures that have scribbles in a folder, and label all pictures."""

    def __init__(
        self,
        scribbles: Path,
        unmarked: int | None,
        save_model: Path | None,
        options: dict[str, Any],
    ) -> None:
        self.folder = scribbles.absolute()
        self.unmarked = unmarked
        self.save_model = save_model
        self.options = options

    @property
    def inputs(self) -> list[Path]:
        return [sheet.path for sheet in _sheets_in(self.folder)]

    @property
    def outputs(self) -> list[Path]:
        return [self.save_model] if self.save_model else []

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        raise NotImplementedError("the task that `prepared` gives does the work")

    def prepared(self, targets: Sequence[Target], setup: Setup) -> Task:
        """A file of marks that cannot be used stops the job, since the model would be another."""
        sheets = _match(self.folder, [target.input for target in targets])
        pictures = {source: batch_of(sources.read(source, setup)) for source in sheets}
        flat = [(source, sheet) for source, own in sheets.items() for sheet in own]
        found = with_one_legend([self._read(sheet, pictures[x], setup) for x, sheet in flat])
        marks = {
            source: torch.zeros_like(batch.values[:, 0], dtype=torch.int16)
            for source, batch in pictures.items()
        }
        for (source, sheet), scribbles in zip(flat, found, strict=True):
            _paste(marks[source], sheet, scribbles.marks)

        fit_options, options = split_options(self.options)
        on_device = [batch.to(setup.device) for batch in pictures.values()]
        model = PixelClassifier.fit(on_device, list(marks.values()), **fit_options)
        if self.save_model:
            model.save(self.save_model)
        names = {value: f"class {value}" for value in found[0].colors if found[0].painted}
        facts = {"normalization": model.normalization, **colors_of(names, found[0])}
        by_key = {_key(source): own for source, own in marks.items()}
        return _Apply(model, by_key, facts, options).with_probabilities(self.writes_probabilities)

    def _read(self, sheet: _Sheet, batch: Raster, setup: Setup) -> Scribbles:
        return MarksFile(sheet.path, None, self.unmarked).read(batch, setup)


class _Apply(Labelling):
    """Label pictures with a model that has just been learned. Marked pixels keep their classes."""

    def __init__(
        self,
        model: PixelClassifier,
        marks: dict[str, Tensor],
        facts: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        self.model = model
        self.normalization = model.normalization  # A record's digest of a model leaves this out.
        self.marks = marks
        self.facts = facts
        self.options = options
        self.own_marks: Tensor | None = None

    def process(self, chunks: Chunks, setup: Setup) -> Reports:
        unmarked = [[x for x in chunk if _key(x.input) not in self.marks] for chunk in chunks]
        for target in (target for chunk in chunks for target in chunk):
            if _key(target.input) in self.marks and not target.done:
                single = copy.copy(self)
                single.own_marks = self.marks[_key(target.input)]
                yield from PictureTask.process(single, [[target]], setup)
        yield from super().process(unmarked, setup)

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        answer, _ = self._classified(batch, self.own_marks, model=self.model)
        return replace(answer, facts=answer.facts | self.facts)


def _key(source: Input) -> str:
    return f"{source.path.absolute()}:{source.variable}:{source.page}"


def _sheets_in(folder: Path) -> list[_Sheet]:
    """In a folder of `gpuseg paint`, only its marks of classes count."""
    files = [path for path in companion_files(folder) if not path.name.startswith(".")]
    is_painted = (folder / _PAINT_SETTINGS).is_file()
    sheets = []
    for source in sources.pictures_among(files, documents=False):
        if named := _PAINTED_STEM.fullmatch(stem(source.path)):
            moment = None if named["moment"] is None else int(named["moment"])
            sheets.append(_Sheet(source.path, named["picture"], moment))
        elif not is_painted:
            sheets.append(_Sheet(source.path, stem(source.path), None))
    return sheets


def _match(folder: Path, pictures: Sequence[Input]) -> dict[Input, list[_Sheet]]:
    """The scribbles of each picture that has some, by its stem or its whole name."""
    sheets = {sheet.path: sheet for sheet in _sheets_in(folder)}
    claims: dict[Path, list[Input]] = {}
    for source in pictures:
        names = stem(source.path), source.path.name
        alike = [path for path, sheet in sheets.items() if sheet.picture_stem in names]
        for path in best_matches(alike, folder, source.path):
            claims.setdefault(path, []).append(source)
    owners = {path: _owner(path, folder, claimants) for path, claimants in claims.items()}
    if not owners:
        raise CallError(f"{folder} has no scribbles with the stem of any picture")
    for path in sorted(sheets.keys() - owners.keys()):
        warn(f"{path.name} is not used, since no picture has its stem")
    return {
        source: [sheets[path] for path, owner in owners.items() if owner == source]
        for source in pictures
        if source in owners.values()
    }


def _owner(path: Path, folder: Path, claimants: list[Input]) -> Input:
    """Of pictures with one stem, the one that is as deep in its tree as the file is in its own."""
    inner = path.relative_to(folder).parent.parts
    mirrored = [x for x in claimants if x.path.absolute().parent.parts[-len(inner) :] == inner]
    first, *others = sorted(mirrored or claimants, key=lambda x: len(x.path.absolute().parts))
    if others and len(others[0].path.absolute().parts) == len(first.path.absolute().parts):
        raise CallError(f"{path} could belong to {first.path} or to {others[0].path}")
    return first


def _paste(marks: Tensor, sheet: _Sheet, found: Tensor) -> None:
    """Put a file's marks into those of its batch."""
    moment = sheet.moment
    if moment is None and len(marks) == 1:
        moment = 0
    if moment is not None and moment >= len(marks):
        raise InputError(f"{sheet.path} is for moment {moment}, but there are {len(marks)}")
    place = marks if moment is None else marks[moment]
    if found.shape != place.shape:
        raise InputError(
            f"{sheet.path} has the shape {tuple(found.shape)}, but its picture needs "
            f"{tuple(place.shape)}; for one frame of a time-lapse, name it STEM.t0.class-marks.png"
        )
    if place.any():
        raise CallError(f"{sheet.path} is the second file of scribbles for its picture")
    place.copy_(found)
