"""The task of `gpuseg segment`."""

from collections.abc import Callable
from typing import Any, Literal

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.ground_truth import write_contour_map
from gpuseg.jobs.answers import Answer, stopping
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.task import Setup, Target, with_backbone

_USUAL_K = 4


def _method(name: str) -> Callable[..., Any]:
    """Imported on demand, since a command pays for each import."""
    if name == "sat":
        from gpuseg.methods.aitv.thresholding import sat

        return sat
    if name == "ncut":
        from gpuseg.pipelines.embedding.ncut import ncut

        return ncut
    from gpuseg.pipelines.embedding.pfe import pfe_segment
    from gpuseg.pipelines.hierarchy.pipeline import hierarchy

    return pfe_segment if name == "pfe" else hierarchy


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
        if method == "pfe":  # `pfe_segment` passes its options on.
            from gpuseg.pipelines.embedding.pfe import pfe

            checks.options(pfe, options)
        else:
            checks.options(_method(method), options)
        if ucm and method != "hierarchy":
            raise InputError("ucm goes with method='hierarchy'")
        k = _USUAL_K if k is None and method != "hierarchy" else k
        self.k = k if k is None else checks.integer("k", k)
        self.method, self.ucm, self.options = method, ucm, with_backbone(options)

    @property
    def roles(self) -> tuple[str, ...]:
        return ("ucm.npy",) * self.ucm

    @property
    def takes_volumes(self) -> bool:
        return self.method == "sat"

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        facts, method = {"method": self.method, "k": self.k}, _method(self.method)
        if self.method == "hierarchy":
            tree = method(batch, **self.options)
            detail, extras = -tree.ucm[:, 2::2, 2::2], dict.fromkeys(self.roles, tree.ucm)
            return Answer(tree.cut(regions=self.k), facts | stopping(tree), detail, extras)
        result = method(batch, self.k, **self.options)
        facts |= stopping(result)
        if self.method == "sat":
            return Answer(result.labels, facts | {"fidelity": result.fidelity.tolist()})
        return Answer(result.labels, facts, result.embedding)

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        for role, ucm in answer.extras.items():
            write_contour_map(target.beside(role), ucm)
        super().write(target, picture, answer)
