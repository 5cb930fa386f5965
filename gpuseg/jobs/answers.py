"""What a task found in a picture, and the files that any task may write of it besides its labels."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from gpuseg import io, viz
from gpuseg.core.results import Result
from gpuseg.jobs.tables import region_table, write_table
from gpuseg.jobs.task import Facts, Target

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


def write_beside(target: Target, image: Tensor, answer: Answer) -> Facts:
    """Write the table, the preview and the GeoTIFF, where wanted. Returns all facts of the answer."""
    labels = answer.labels
    regions = region_table(labels, image, full="regions.csv" in target.roles)
    size = dict(zip(("width", "height", "depth"), reversed(labels.shape), strict=False))
    facts = {**size, **answer.facts, "regions": len(regions)}
    if labels.dtype == torch.bool:
        facts["area"] = int(labels.count_nonzero())
    if "regions.csv" in target.roles:
        write_table(target.beside("regions.csv"), target.source.name, regions)
    if "preview.png" in target.roles:
        io.write_image(target.beside("preview.png"), _preview(image, answer))
        facts["preview"] = str(target.beside("preview.png"))
    if "tif" in target.roles:
        io.write_labels(target.beside("tif"), labels, like=target.source)
    return facts


def _preview(image: Tensor, answer: Answer) -> Tensor:
    step = slice(None, None, -(-max(image.shape[-2:]) // _PREVIEW_SIDE))
    panels = [viz.overlay(image[..., step, step], answer.labels[..., step, step])]
    if answer.detail is not None:
        panels.append(viz.stretched(answer.detail[..., step, step]))
    return viz.contact_sheet(panels)
