"""What a task found in a picture, and the files that any task may write of it besides its labels."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from gpuseg import io, viz
from gpuseg.core.results import Result
from gpuseg.image.raster import Raster
from gpuseg.jobs.tables import region_table, write_table
from gpuseg.jobs.task import Facts, Target
from gpuseg.ops import nodata

_PREVIEW_SIDE = 4096


@dataclass(frozen=True)
class Answer:
    """What a task found in a batch. Tensors and `facts` that are lists have one entry a sample."""

    labels: Tensor
    facts: Facts
    # What the preview shows beside the labels, and the tensors for the task's own roles.
    detail: Tensor | None = None
    extras: dict[str, Tensor] = field(default_factory=dict)

    def sample(self, index: int) -> "Answer":
        return Answer(
            self.labels[index],
            {name: x[index] if isinstance(x, list) else x for name, x in self.facts.items()},
            None if self.detail is None else self.detail[index].cpu(),
            {role: tensor[index].cpu() for role, tensor in self.extras.items()},
        )


def stopping(result: Result) -> Facts:
    return {"iterations": result.iterations.tolist(), "converged": result.converged.tolist()}


def write_beside(target: Target, picture: Raster, answer: Answer) -> Facts:
    """Write the table, the preview and the GeoTIFF, where wanted. Returns all facts of the answer."""
    labels, is_mask = answer.labels, answer.labels.dtype == torch.bool
    image, valid = picture.values.movedim(picture.axes.index("C"), 0), picture.valid
    numbers = labels.to(torch.uint8) if is_mask else labels
    if valid is not None:
        numbers = numbers.to(torch.promote_types(numbers.dtype, torch.int16)).where(
            valid, nodata.MISSING
        )
    regions = region_table(numbers, image, full="regions.csv" in target.roles)
    size = dict(zip(("width", "height", "depth", "times"), reversed(labels.shape), strict=False))
    facts = {**size, **answer.facts, "regions": len(regions)}
    if missing := int((numbers == nodata.MISSING).count_nonzero()) if numbers.is_signed() else 0:
        facts["missing"] = missing
    if is_mask:
        facts["area"] = int(labels.count_nonzero())
        regions = [row | {"region": 255 if row["region"] else 0} for row in regions]
    if "regions.csv" in target.roles:
        write_table(target.beside("regions.csv"), target.source.name, regions)
    if "preview.png" in target.roles:
        io.write_image(target.beside("preview.png"), _preview(image, numbers, answer.detail))
        facts["preview"] = str(target.beside("preview.png"))
    if "tif" in target.roles:
        io.write_labels(target.beside("tif"), labels, like=picture)
    return facts


def _preview(image: Tensor, labels: Tensor, detail: Tensor | None) -> Tensor:
    while labels.ndim > 2:
        image, labels = image[:, len(labels) // 2], labels[len(labels) // 2]
    step = slice(None, None, -(-max(labels.shape) // _PREVIEW_SIDE))
    image, labels = image[..., step, step], labels[step, step]
    if not (valid := labels.long() != nodata.MISSING).all():
        image = nodata.filled(image[None], valid[None, None])[0]
    panels = [viz.overlay(image, labels)]
    if detail is not None:
        panels.append(viz.stretched(detail[..., step, step]))
    return viz.contact_sheet(panels)
