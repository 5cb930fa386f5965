"""The tasks of `gpuseg classify`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import CallError
from gpuseg.image.raster import Raster
from gpuseg.io.probabilities import write_probabilities
from gpuseg.jobs.answers import Answer, convergence_facts
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.targets import Input, Target
from gpuseg.jobs.task import with_backbone
from gpuseg.jobs.tasks.marks import MarksFile, colors_of
from gpuseg.pipelines.classify.classifier import PixelClassifier
from gpuseg.pipelines.classify.pipeline import ClassifyResult, Options, classify, label_batch
from gpuseg.storage.files import PathLike

_PROBABILITIES_ROLE = "probabilities.tif"
_OPTIONS_OF_FIT = ("backbone", "seed", "normalize")
_OPTIONS_OF_A_MODEL = ("backbone", "weight")
_MARKS_ON_EVERY_FRAME = (
    "it is one picture, so its marks hold for every frame. If things move, give a stack that is "
    "blank but for the frames that you marked"
)


def classified(
    batch: Raster, marks: Tensor | None, given: dict[str, Any], *, keep_fields: bool = False
) -> ClassifyResult:
    """`classify` with those options. Its fields are left out unless asked for, since they are large."""
    options = checks.options(classify, given)
    return label_batch(batch, marks, Options.of(options), keep_fields=keep_fields)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A command's options as those of `PixelClassifier.fit`, and those for applying its model."""
    if options.get("em_steps") or options.get("locality") is not None:
        raise CallError("--em-steps and --locality go with the scribbles of one still picture")
    for_fit = {name: value for name, value in options.items() if name in _OPTIONS_OF_FIT}
    for_model = {name: value for name, value in options.items() if name in _OPTIONS_OF_A_MODEL}
    return for_fit, for_model


class Labelling(PictureTask):
    """What the tasks of `classify` share."""

    merges_grey = False
    takes_stacks = True
    writes_probabilities = False
    options: dict[str, Any]

    def with_probabilities(self, is_wanted: bool) -> Self:
        """The attribute is set only if true, so that earlier jobs' records still match."""
        if is_wanted:
            self.writes_probabilities = True
        return self

    @property
    def roles(self) -> tuple[str, ...]:
        return (_PROBABILITIES_ROLE,) if self.writes_probabilities else ()

    @property
    def takes_volumes(self) -> bool:
        return True

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        if self.writes_probabilities:
            path = target.beside(_PROBABILITIES_ROLE)
            write_probabilities(path, answer.extras[_PROBABILITIES_ROLE], like=picture)
        super().write(target, picture, answer)

    def _classified(
        self, batch: Raster, marks: Tensor | None, **given: Any
    ) -> tuple[Answer, ClassifyResult]:
        return self._answer(
            classified(batch, marks, given | self.options, keep_fields=self.writes_probabilities)
        )

    def _answer(self, result: ClassifyResult) -> tuple[Answer, ClassifyResult]:
        facts = {"classes": result.classes, **convergence_facts(result)}
        extras = dict.fromkeys(self.roles, result.probabilities)
        return Answer(result.labels, facts, extras=extras), result


class Classify(Labelling):
    """Apply a saved classifier to each picture, as `gpuseg classify --model` does.

    Args:
        model: A file that `PixelClassifier.save` wrote.
        probabilities: Also write each pixel's class probabilities, as `NAME.probabilities.tif`.
        **options: Those of `gpuseg.classify`.
    """

    def __init__(self, model: PathLike, *, probabilities: bool = False, **options: Any) -> None:
        checks.options(classify, options)
        self.with_probabilities(probabilities)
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
            raise CallError(
                "one file of scribbles belongs to one picture; for more, name a folder of "
                "scribbles, or apply a saved --model"
            )
        return found

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        scribbles = self.scribbles.read(batch, setup)
        if self._needs_one_model(batch, scribbles.marks):
            answer, result = self._by_one_model(batch, scribbles.marks)
        else:
            answer, result = self._classified(batch, scribbles.marks)
        if self.save_model:
            result.models[0].save(self.save_model)
        names = {value: f"class {value}" for value in scribbles.colors}
        return replace(answer, facts=answer.facts | colors_of(names, scribbles))

    def _needs_one_model(self, batch: Raster, marks: Tensor) -> bool:
        """Whether these are frames of a time-lapse that cannot each learn from marks of its own."""
        if len(batch) == 1:
            return False
        if marks.ndim < batch.values.ndim - 1:
            self.scribbles.warn_of([_MARKS_ON_EVERY_FRAME])
            return self.save_model is not None
        return self.save_model is not None or not marks.flatten(1).any(1).all()

    def _by_one_model(self, batch: Raster, marks: Tensor) -> tuple[Answer, ClassifyResult]:
        for_fit, for_model = split_options(self.options)
        given = for_model | {"model": PixelClassifier.fit(batch, marks, **for_fit)}
        return self._answer(classified(batch, marks, given, keep_fields=self.writes_probabilities))
