"""The task of `gpuseg segment`."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, get_args

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.ground_truth import write_contour_map
from gpuseg.jobs import defaults
from gpuseg.jobs.answers import Answer, convergence_facts
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.targets import Target
from gpuseg.jobs.task import with_backbone

Method: TypeAlias = Literal["sat", "ncut", "pfe", "hierarchy"]

_UCM_ROLE = "ucm.npy"


def _method(name: Method) -> Callable[..., Any]:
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
        method: Method = "sat",
        ucm: bool = False,
        **options: Any,
    ) -> None:
        checks.choice("method", method, get_args(Method))
        if method == "pfe":  # `pfe_segment` passes its options on.
            from gpuseg.pipelines.embedding.pfe import pfe

            checks.options(pfe, options)
        else:
            checks.options(_method(method), options)
        if ucm and method != "hierarchy":
            raise InputError("ucm goes with method='hierarchy'")
        if k is None and method != "hierarchy":
            k = defaults.REGIONS
        self.k = None if k is None else checks.integer("k", k)
        self.method = method
        self.ucm = ucm
        self.options = with_backbone(options)

    @property
    def roles(self) -> tuple[str, ...]:
        return (_UCM_ROLE,) if self.ucm else ()

    @property
    def takes_volumes(self) -> bool:
        return self.method == "sat"

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        facts = {"method": self.method, "k": self.k}
        method = _method(self.method)
        if self.method == "hierarchy":
            tree = method(batch, **self.options)
            detail = -tree.ucm[:, 2::2, 2::2]  # Dark contours, at the picture's size.
            extras = {_UCM_ROLE: tree.ucm} if self.ucm else {}
            return Answer(tree.cut(regions=self.k), facts | convergence_facts(tree), detail, extras)
        result = method(batch, self.k, **self.options)
        facts |= convergence_facts(result)
        if self.method == "sat":
            return Answer(result.labels, facts | {"fidelity": result.fidelity.tolist()})
        return Answer(result.labels, facts, result.embedding)

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        if self.ucm:
            write_contour_map(target.beside(_UCM_ROLE), answer.extras[_UCM_ROLE])
        super().write(target, picture, answer)
