"""What a task found in a picture, and the files that any task may write of it besides its labels."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gpuseg import io, viz
from gpuseg.core.results import Result
from gpuseg.image.raster import Raster
from gpuseg.jobs.options import PREVIEW_ROLE, TABLE_ROLE
from gpuseg.jobs.reports import Facts
from gpuseg.jobs.tables import region_table, write_table
from gpuseg.jobs.targets import Target
from gpuseg.ops import nodata

# The labels again, with a map's georeferencing.
GEOTIFF_ROLE = "tif"

_MAX_PREVIEW_SIDE = 4096


@dataclass(frozen=True)
class Answer:
    """What a task found in a batch. Tensors and `facts` that are lists have one entry a sample."""

    labels: Tensor
    facts: Facts
    # What the preview shows beside the labels, and the tensors for the task's own roles.
    detail: Tensor | None = None
    extras: dict[str, Tensor] = field(default_factory=dict)

    def sample(self, index: int) -> "Answer":
        facts = {
            name: value[index] if isinstance(value, list) else value
            for name, value in self.facts.items()
        }
        detail = None if self.detail is None else self.detail[index].cpu()
        extras = {role: tensor[index].cpu() for role, tensor in self.extras.items()}
        return Answer(self.labels[index], facts, detail, extras)


def convergence_facts(result: Result) -> Facts:
    return {"iterations": result.iterations.tolist(), "converged": result.converged.tolist()}


def write_beside(target: Target, picture: Raster, answer: Answer) -> Facts:
    """Write the table, the preview and the GeoTIFF, where wanted. Returns all facts of the answer."""
    image = picture.values.movedim(picture.axes.index("C"), 0)
    numbers = _as_numbers(answer.labels, picture.valid)
    regions = region_table(numbers, image, full=TABLE_ROLE in target.roles)
    facts = _facts(answer, numbers, len(regions))
    if TABLE_ROLE in target.roles:
        if answer.labels.dtype == torch.bool:  # A mask's file holds 0 and 255.
            regions = [row | {"region": 255 if row["region"] else 0} for row in regions]
        write_table(target.beside(TABLE_ROLE), target.source.name, regions)
    if PREVIEW_ROLE in target.roles:
        io.write_image(target.beside(PREVIEW_ROLE), _preview(image, numbers, answer.detail))
        facts["preview"] = str(target.beside(PREVIEW_ROLE))
    if GEOTIFF_ROLE in target.roles:
        io.write_labels(target.beside(GEOTIFF_ROLE), answer.labels, like=picture)
    return facts


def _as_numbers(labels: Tensor, valid: Tensor | None) -> Tensor:
    """Labels or a mask as integers, with `nodata.MISSING` where the picture has no data."""
    if labels.dtype == torch.bool:
        labels = labels.to(torch.uint8)
    if valid is None:
        return labels
    signed = labels.to(torch.promote_types(labels.dtype, torch.int16))
    return signed.where(valid, nodata.MISSING)


def _facts(answer: Answer, numbers: Tensor, region_count: int) -> Facts:
    size = zip(("width", "height", "depth", "times"), reversed(numbers.shape), strict=False)
    facts = {**dict(size), **answer.facts, "regions": region_count}
    if numbers.is_signed():
        missing = int((numbers == nodata.MISSING).count_nonzero())
        if missing:
            facts["missing"] = missing
    if answer.labels.dtype == torch.bool:
        facts["area"] = int(answer.labels.count_nonzero())
    return facts


def shown_plane(image: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """What a preview shows of both: the middle slice of a stack, and of a huge picture every nth pixel."""
    while labels.ndim > 2:
        middle = len(labels) // 2
        image = image[:, middle]
        labels = labels[middle]
    step = _preview_step(labels)
    image = image[..., ::step, ::step]
    labels = labels[::step, ::step]
    valid = labels.long() != nodata.MISSING
    if not valid.all():
        image = nodata.filled(image[None], valid[None, None])[0]
    return image, labels


def _preview_step(picture: Tensor) -> int:
    return math.ceil(max(picture.shape[-2:]) / _MAX_PREVIEW_SIDE)


def _preview(image: Tensor, labels: Tensor, detail: Tensor | None) -> Tensor:
    panels = [viz.overlay(*shown_plane(image, labels))]
    if detail is not None:
        step = _preview_step(labels)
        panels.append(viz.stretched(detail[..., ::step, ::step]))
    return viz.contact_sheet(panels)
