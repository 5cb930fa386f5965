"""The task of `gpuseg refine`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from gpuseg import io
from gpuseg.core import notes
from gpuseg.core.errors import InputError
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.jobs import defaults
from gpuseg.jobs.answers import Answer, convergence_facts
from gpuseg.jobs.companions import companion_files, process_in_pairs
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.targets import Input
from gpuseg.jobs.task import Chunks, Reports
from gpuseg.pipelines.refine.pipeline import refine
from gpuseg.scribbles.defaults import MAX_CLASS_NUMBER
from gpuseg.scribbles.encoding import VOID


@dataclass
class Refine(PictureTask):
    """`predictions` is one file, or a folder with a file of the same stem for each picture.

    The `options` are those of `refine`, and may also state the `logit_axes` of the files. Without a
    `kind`, each file's is found from its content.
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
        prediction, found = _read_prediction(self.predictions, setup.max_values, axes, options)
        valid = None if batch.valid is None else batch.valid[0]
        picture = replace(batch, values=batch.values[0], axes="CYX", valid=valid)
        result = refine(prediction, picture, **found | options)
        facts = {name: [value] for name, value in convergence_facts(result).items()}
        return Answer(result.labels[None], facts)


def _read_prediction(
    path: Path, max_values: int, axes: str | None, options: dict[str, Any]
) -> tuple[ImageLike, dict[str, Any]]:
    """What the file holds, and the options of `refine` that its content suggests."""
    kind = options.get("kind")
    is_array = path.suffix.lower() in (".npy", ".npz", ".mat")
    if kind != "labels":
        values = io.read_image(path, max_values=max_values)
        if is_array and (kind or values.is_floating_point()):
            array = values.permute(1, 2, 0).squeeze(2)
            return Raster(array, axes) if axes else array.numpy(), {}
        if axes:
            raise InputError(f"--logit-axes goes with arrays of logits, but {path.name} is none")
        is_grey = bool((values.float() == values[:1].float()).all())
        channels = values[:1] if is_grey else values
        if kind:
            return channels, {}
        if values.is_floating_point() or (is_grey and _has_ramps(values[0].numpy())):
            return channels, {"kind": _kind_of_scores(path, channels)}
    labels = io.read_labels(path, max_values=max_values)
    return labels, {"kind": "labels", **({} if "void" in options else _void_in(path, labels))}


def _has_ramps(grey: np.ndarray) -> bool:
    """Whether it has many levels, through which it passes gradually."""
    if len(np.unique(grey)) <= defaults.MOST_MASK_LEVELS:
        return False
    steps = np.sign(np.diff(grey.astype(int)))
    continues = (steps[..., 1:] == steps[..., :-1]) & (steps[..., 1:] != 0)
    return bool(continues.sum() > defaults.RAMP_SHARE * np.count_nonzero(steps))


def _kind_of_scores(path: Path, values: Tensor) -> str:
    if values.is_floating_point() and not 0 <= values.min() <= values.max() <= 1:
        return "logits"
    notes.record("prediction", f"{path.name} was read as probabilities; --kind states what it is")
    return "probabilities"


def _void_in(path: Path, labels: Tensor) -> dict[str, int]:
    """255 beside several small class numbers, as in Pascal VOC and Cityscapes."""
    *classes, last = labels.unique().tolist()
    if last != VOID or not 0 < max(classes, default=0) <= MAX_CLASS_NUMBER:
        return {}
    notes.record("prediction", f"{VOID} in {path.name} was taken for void; --void -1 keeps it")
    return {"void": VOID}
