"""The task of `gpuseg segment`."""

from typing import Any, Literal

from torch import Tensor

import gpuseg
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.io.bsds import write_contour_map
from gpuseg.jobs.answers import Answer, stopping
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.task import Target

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
