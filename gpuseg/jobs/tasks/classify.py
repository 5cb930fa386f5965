"""The tasks of `gpuseg classify`."""

from pathlib import Path
from typing import Any

from torch import Tensor

import gpuseg
from gpuseg.core import checks
from gpuseg.core.files import PathLike
from gpuseg.jobs.answers import Answer, stopping
from gpuseg.jobs.pictures import PictureTask


class Labelling(PictureTask):
    """What the tasks of `classify` share."""

    merges_grey = False
    options: dict[str, Any]

    @property
    def takes_volumes(self) -> bool:
        return True

    def _classified(
        self, batch: Tensor, marks: Tensor | None, **given: Any
    ) -> tuple[Answer, "gpuseg.ClassifyResult"]:
        """Without the fields, which for a huge picture would not fit."""
        from gpuseg.methods.segsalsa.classification import label_batch

        options = checks.options(gpuseg.classify, given | self.options)
        result = label_batch(batch, marks, keep_fields=False, **options)
        return Answer(result.labels, {"classes": result.classes, **stopping(result)}), result


class Classify(Labelling):
    """Apply a saved classifier to each picture, as `gpuseg classify --model` does.

    Args:
        model: A file that `PixelClassifier.save` wrote.
        **options: Those of `gpuseg.classify`.
    """

    def __init__(self, model: PathLike, **options: Any) -> None:
        checks.options(gpuseg.classify, options)
        self.path, self.options = Path(model), options
        self.model = gpuseg.PixelClassifier.load(model)

    @property
    def inputs(self) -> list[Path]:
        return [self.path]

    def solve(self, batch: Tensor, spacing: tuple[float, ...] | None) -> Answer:
        return self._classified(batch, None, model=self.model, spacing=spacing)[0]
