"""The tasks on still pictures."""

from pathlib import Path
from typing import Any, Literal

from torch import Tensor

import gpuseg
from gpuseg import io
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.files import PathLike
from gpuseg.io.bsds import write_contour_map
from gpuseg.jobs.answers import Answer, stopping
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.task import Target
from gpuseg.ops.morphology import dilated

_USUAL_K = 4


class Segment(PictureTask):
    """Split each picture into regions, as `gpuseg segment` does.

    Args:
        k: The number of regions. None is 4, or for `"hierarchy"` as many as it finds.
        method: `"sat"`, which also takes volumes, `"ncut"`, `"pfe"` or `"hierarchy"`.
        ucm: For `"hierarchy"`, also write the contour map as `NAME.ucm.npy`.
        **options: Those of the method.
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        method: Literal["sat", "ncut", "pfe", "hierarchy"] = "sat",
        ucm: bool = False,
        **options: Any,
    ) -> None:
        checks.choice("method", method, ("sat", "ncut", "pfe", "hierarchy"))
        checks.options(getattr(gpuseg, method), options)
        if ucm and method != "hierarchy":
            raise InputError("ucm goes with method='hierarchy'")
        k = _USUAL_K if k is None and method != "hierarchy" else k
        self.k = k if k is None else checks.integer("k", k)
        self.method, self.ucm, self.options = method, ucm, options

    @property
    def roles(self) -> tuple[str, ...]:
        return ("ucm.npy",) * self.ucm

    @property
    def takes_volumes(self) -> bool:
        return self.method == "sat"

    def solve(self, batch: Tensor, spacing: tuple[float, ...] | None) -> Answer:
        facts, k = {"method": self.method, "k": self.k}, self.k or _USUAL_K
        if self.method == "hierarchy":
            tree = gpuseg.hierarchy(batch, **self.options)
            detail, extras = -tree.ucm[:, 2::2, 2::2], dict.fromkeys(self.roles, tree.ucm)
            return Answer(tree.cut(regions=self.k), facts | stopping(tree), detail, extras)
        if self.method == "sat":
            result = gpuseg.sat(batch, k, **{"spacing": spacing, **self.options})
            return Answer(
                result.labels, {**facts, **stopping(result), "fidelity": result.fidelity.tolist()}
            )
        found = (gpuseg.ncut if self.method == "ncut" else gpuseg.pfe_segment)(
            batch, k, **self.options
        )
        return Answer(found.labels, facts | stopping(found), found.embedding)

    def write(self, target: Target, image: Tensor, answer: Answer) -> None:
        for role, ucm in answer.extras.items():
            write_contour_map(target.beside(role), ucm)
        super().write(target, image, answer)


class Text(PictureTask):
    """Find text and line graphics in each picture, as `gpuseg text` does.

    Args:
        layers: Also write `NAME.background.png` and `NAME.foreground.png`.
        **options: Those of `gpuseg.foreground`.
    """

    def __init__(self, *, layers: bool = False, **options: Any) -> None:
        checks.options(gpuseg.foreground, options)
        self.layers, self.options = layers, options

    @property
    def roles(self) -> tuple[str, ...]:
        return ("background.png", "foreground.png") * self.layers

    def solve(self, batch: Tensor, spacing: tuple[float, ...] | None) -> Answer:
        result = gpuseg.foreground(batch, **self.options)
        facts = {"preset": self.options.get("preset", "screen"), **stopping(result)}
        return Answer(result.mask, facts, extras=dict.fromkeys(self.roles[:1], result.background))

    def write(self, target: Target, image: Tensor, answer: Answer) -> None:
        if self.layers:
            io.write_image(target.beside("background.png"), answer.extras["background.png"])
            # With the pixels that the background has filled in, so that the layers give the picture.
            io.write_image(
                target.beside("foreground.png"), image, opacity=dilated(answer.labels, 1)
            )
        super().write(target, image, answer)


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
