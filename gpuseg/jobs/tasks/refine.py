"""The task of `gpuseg refine`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from gpuseg import io
from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.jobs import defaults
from gpuseg.jobs.answers import Answer, convergence_facts
from gpuseg.jobs.companions import companion_files, process_in_pairs
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.targets import Input
from gpuseg.jobs.task import Chunks, Reports
from gpuseg.ops import nodata
from gpuseg.pipelines.refine.pipeline import refine
from gpuseg.storage.files import reading

_MAX_MASK_VALUES = 256


class _Prediction(NamedTuple):
    """Logits; and if they come from a mask, the label that each channel stands for."""

    logits: Tensor | np.ndarray | Raster
    mask_values: Tensor | None


@dataclass
class Refine(PictureTask):
    """`predictions` is one file, or a folder with a file of the same stem for each picture.

    The `options` are those of `refine`, and may also state the `logit_axes` of the files.
    """

    predictions: Path
    options: dict[str, Any]

    merges_grey = False

    @property
    def inputs(self) -> list[Path]:
        return companion_files(self.predictions)

    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]:
        if not named:  # Logits may lie beside their pictures.
            files = [path for path in files if path.suffix.lower() not in (".npy", ".npz")]
        return super().find(files, named=named)

    def process(self, chunks: Chunks, setup: Setup) -> Reports:
        return process_in_pairs(
            lambda path: replace(self, predictions=path), self.predictions, chunks, setup
        )

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        options = dict(self.options)
        axes = options.pop("logit_axes", None)
        logits, mask_values = _read_prediction(self.predictions, setup.max_values, axes)
        valid = None if batch.valid is None else batch.valid[0]
        picture = replace(batch, values=batch.values[0], axes="CYX", valid=valid)
        result = refine(logits, picture, **options)
        labels = result.labels
        if mask_values is not None:
            labels = mask_values.to(labels)[labels].where(labels >= 0, nodata.MISSING)
        facts = {name: [value] for name, value in convergence_facts(result).items()}
        return Answer(labels[None], facts)


def _read_prediction(path: Path, max_values: int, axes: str | None) -> _Prediction:
    if path.suffix.lower() in (".npy", ".npz", ".mat"):
        array = io.read_image(path, max_values=max_values).permute(1, 2, 0).squeeze(2)
        if array.is_floating_point():
            return _Prediction(Raster(array, axes) if axes else array.numpy(), None)
    if axes:
        raise InputError(f"--logit-axes goes with logits, but {path.name} is a mask")
    labels = io.read_labels(path, max_values=max_values)
    with reading(path):
        values = labels[labels >= 0].unique()
        if len(values) > _MAX_MASK_VALUES:
            raise InputError(f"it has {len(values)} values, so it is no mask")
    if len(values) == 1:  # `refine` needs two classes.
        values = values.repeat(2)
    one_hot = (labels == values[:, None, None]).float()
    return _Prediction(defaults.MASK_LOGIT * one_hot, values)
