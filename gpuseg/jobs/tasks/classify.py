"""The tasks of `gpuseg classify`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import CallError
from gpuseg.image.raster import Raster
from gpuseg.jobs.answers import Answer, convergence_facts
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.targets import Input
from gpuseg.jobs.task import with_backbone
from gpuseg.jobs.tasks.marks import MarksFile, colors_of
from gpuseg.pipelines.classify.classifier import PixelClassifier
from gpuseg.pipelines.classify.pipeline import ClassifyResult, Options, classify, label_batch
from gpuseg.storage.files import PathLike


def classified(batch: Raster, marks: Tensor | None, given: dict[str, Any]) -> ClassifyResult:
    """`classify` with those options, but without the fields, which for a huge picture would not fit."""
    options = checks.options(classify, given)
    return label_batch(batch, marks, Options.of(options), keep_fields=False)


class Labelling(PictureTask):
    """What the tasks of `classify` share."""

    merges_grey = False
    options: dict[str, Any]

    @property
    def takes_volumes(self) -> bool:
        return True

    def _classified(
        self, batch: Raster, marks: Tensor | None, **given: Any
    ) -> tuple[Answer, ClassifyResult]:
        result = classified(batch, marks, given | self.options)
        return Answer(
            result.labels, {"classes": result.classes, **convergence_facts(result)}
        ), result


class Classify(Labelling):
    """Apply a saved classifier to each picture, as `gpuseg classify --model` does.

    Args:
        model: A file that `PixelClassifier.save` wrote.
        **options: Those of `gpuseg.classify`.
    """

    def __init__(self, model: PathLike, **options: Any) -> None:
        checks.options(classify, options)
        self.path = Path(model)
        self.options = with_backbone(options)
        self.model = PixelClassifier.load(model)

    @property
    def inputs(self) -> list[Path]:
        return [self.path]

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        answer, _ = self._classified(batch, None, model=self.model)
        return answer


@dataclass
class Learn(Labelling):
    """`gpuseg classify` with scribbles."""

    scribbles: MarksFile
    save_model: Path | None
    options: dict[str, Any]

    @property
    def inputs(self) -> list[Path]:
        return [self.scribbles.path]

    @property
    def outputs(self) -> list[Path]:
        return [self.save_model] if self.save_model else []

    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]:
        found = list(super().find(files, named=named))
        if len(found) > 1:
            raise CallError("scribbles belong to one picture; for a folder, apply a saved --model")
        return found

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        scribbles = self.scribbles.read(batch, setup)
        answer, result = self._classified(batch, scribbles.marks)
        if self.save_model:
            result.model.save(self.save_model)
        names = {value: f"class {value}" for value in scribbles.colors}
        return replace(answer, facts=answer.facts | colors_of(names, scribbles))
