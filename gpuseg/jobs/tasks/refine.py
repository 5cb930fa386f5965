"""The task of `gpuseg refine`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gpuseg import io
from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.jobs.answers import Answer, stopping
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.task import Input, Report, Setup, Target, failure, stem
from gpuseg.pipelines.refine.pipeline import refine
from gpuseg.storage.files import reading

# The logit that a mask gives its own class.
_MASK_LOGIT = 3.0


@dataclass
class Refine(PictureTask):
    """`predictions` is one file, or a folder with a file of the same stem for each picture."""

    predictions: Path
    options: dict[str, Any]

    merges_grey = False

    @property
    def inputs(self) -> list[Path]:
        return sorted(x for x in self.predictions.rglob("*") if x.is_file()) or [self.predictions]

    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]:
        """Logits may lie beside their pictures."""
        return super().find(
            [x for x in files if named or x.suffix.lower() not in (".npy", ".npz")], named=named
        )

    def process(self, chunks: Sequence[Sequence[Target]], setup: Setup) -> Iterator[Report]:
        """One at a time, since each has logits of its own."""
        by_stem: dict[str, list[Path]] = {}
        for path in self.inputs:
            by_stem.setdefault(stem(path), []).append(path)
        for target in (x for chunk in chunks for x in chunk if not x.done):
            found = (
                by_stem.get(stem(target.source), []) if self.predictions.is_dir() else self.inputs
            )
            found = [x for x in found if x != target.source.absolute()]
            found = [x for x in found if x.parent.name == target.source.parent.name] or found
            if len(found) == 1:
                yield from PictureTask.process(
                    replace(self, predictions=found[0]), [[target]], setup
                )
            else:
                cause = f"{self.predictions} has {len(found)} files of its stem, and needs one"
                yield failure(target, InputError(cause))

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        logits, values = _read(self.predictions, setup.max_values)
        result = refine(
            logits,
            replace(batch, values=batch.values[0], axes="CYX", valid=_first(batch.valid)),
            **self.options,
        )
        labels = (
            result.labels
            if values is None
            else values.to(result.labels)[result.labels].where(result.labels >= 0, -1)
        )
        return Answer(labels[None], {name: [x] for name, x in stopping(result).items()})


def _first(valid: Tensor | None) -> Tensor | None:
    return None if valid is None else valid[0]


def _read(path: Path, max_values: int) -> tuple[Any, Tensor | None]:
    """Logits; and for a mask, the label of each channel."""
    if path.suffix.lower() in (".npy", ".npz", ".mat"):
        array = io.read_image(path, max_values=max_values).permute(1, 2, 0).squeeze(2)
        if array.is_floating_point():
            return array.numpy(), None
    labels = io.read_labels(path, max_values=max_values)
    with reading(path):
        if len(values := labels[labels >= 0].unique()) > 256:
            raise InputError(f"it has {len(values)} values, so it is no mask")
    values = torch.cat([values, values])[: max(len(values), 2)]
    return _MASK_LOGIT * (labels == values[:, None, None]).float(), values
