"""The task of `gpuseg count`."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from gpuseg import io
from gpuseg.core import checks
from gpuseg.core.errors import CallError, InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster, batch_of
from gpuseg.jobs.answers import Answer, shown_plane
from gpuseg.jobs.companions import companion_files, process_in_pairs
from gpuseg.jobs.measurements import measure_objects
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.tables import Row, read_rows, write_rows
from gpuseg.jobs.targets import Target
from gpuseg.jobs.task import Chunks, Reports, with_backbone
from gpuseg.jobs.tasks.classify import classified
from gpuseg.pipelines.classify.classifier import PixelClassifier
from gpuseg.pipelines.instances.pipeline import instances
from gpuseg.storage.files import PathLike
from gpuseg.viz.draw import outlined

_OUTLINES_ROLE = "outlines.png"
_OBJECTS_ROLE = "objects.csv"
_COUNTS_NAME = "counts.csv"


class Count(PictureTask):
    """Number and measure the objects of each picture, as `gpuseg count` does.

    Args:
        model: A file that `PixelClassifier.save` wrote. The objects are its class `class_value`.
        class_value: That class.
        backbone: The one that the model needs, if any.
        masks: A folder with a mask of the same stem for each picture, or one mask file.
        channel: The one to find the objects in, from 0. None is the mean of all. All are measured.
        **options: Those of `gpuseg.instances`.
    """

    takes_stacks = True

    def __init__(
        self,
        *,
        model: PathLike | None = None,
        class_value: int | None = None,
        backbone: str | None = None,
        masks: PathLike | None = None,
        channel: int | None = None,
        **options: Any,
    ) -> None:
        checks.options(instances, options)
        if model is not None and masks is not None:
            raise CallError("give a model or masks, but not both")
        if model is None and (class_value is not None or backbone is not None):
            raise CallError("a class and a backbone go with a model")
        self.options = options
        self.channel = None if channel is None else checks.integer("channel", channel, least=0)
        self.masks = None if masks is None else Path(masks).absolute()
        if self.masks and not self.masks.exists():
            raise CallError(f"{masks} does not exist")
        self.model_path = None if model is None else Path(model)
        self.model = None if model is None else PixelClassifier.load(model)
        self.class_value = class_value
        self.model_options = with_backbone({"backbone": backbone})
        if self.model and class_value not in self.model.classes:
            classes = ", ".join(map(str, self.model.classes))
            raise CallError(f"--class must name the class to count, of the model's {classes}")

    @property
    def merges_grey(self) -> bool:  # type: ignore[override]
        return self.model is None and self.channel is None

    @property
    def roles(self) -> tuple[str, ...]:
        return _OUTLINES_ROLE, _OBJECTS_ROLE

    @property
    def takes_volumes(self) -> bool:
        return True

    @property
    def inputs(self) -> list[Path]:
        if self.masks:
            return companion_files(self.masks)
        return [self.model_path] if self.model_path else []

    def process(self, chunks: Chunks, setup: Setup) -> Reports:
        if self.masks is None:
            return super().process(chunks, setup)
        return process_in_pairs(self._with_mask_file, self.masks, chunks, setup)

    def _with_mask_file(self, path: Path) -> "Count":
        single = copy.copy(self)
        single.masks = path
        return single

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        result = instances(self._searched(batch), self._mask(batch, setup), **self.options)
        facts = {
            "objects": result.count.tolist(),
            "diameter": [round(diameter, 1) for diameter in result.diameter.tolist()],
            "converged": result.converged.tolist(),
        }
        return Answer(result.labels, facts)

    def _searched(self, batch: Raster) -> Raster:
        if self.channel is None:
            return batch
        count = batch.values.shape[1]
        if self.channel >= count:
            raise InputError(f"it has {count} channels, from 0, and so no channel {self.channel}")
        return replace(batch, values=batch.values[:, self.channel : self.channel + 1])

    def _mask(self, batch: Raster, setup: Setup) -> Tensor | None:
        if self.masks:
            return io.read_labels(self.masks, max_values=setup.max_values) > 0
        if self.model is None or self.class_value is None:
            return None
        result = classified(batch, None, {"model": self.model, **self.model_options})
        return result.labels == self.class_value

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        image = picture.values.movedim(picture.axes.index("C"), 0)
        io.write_image(target.beside(_OUTLINES_ROLE), outlined(*shown_plane(image, answer.labels)))
        columns, rows = _object_rows(picture, answer.labels)
        named = [{"file": target.source.name, **row} for row in rows]
        write_rows(target.beside(_OBJECTS_ROLE), ["file", *columns], named)
        super().write(target, picture, answer)

    def conclude(self, targets: Sequence[Target], folder: Path) -> None:
        """Join the pictures' tables into one, and write each picture's count."""
        columns: dict[str, None] = {}
        objects: list[Row] = []
        counts: list[Row] = []
        for target in targets:
            name = target.output.relative_to(folder).with_name(
                target.source.name + target.input.tag
            )
            own_columns, rows = read_rows(target.beside(_OBJECTS_ROLE))
            columns |= dict.fromkeys(own_columns)
            objects += [row | {"file": name.as_posix()} for row in rows]
            counts.append({"file": name.as_posix(), "objects": len(rows)})
        write_rows(folder / _OBJECTS_ROLE, list(columns), objects)
        write_rows(folder / _COUNTS_NAME, ["file", "objects"], counts)


def _object_rows(picture: Raster, labels: Tensor) -> tuple[list[str], list[Row]]:
    """The columns, and a row for each object. A time-lapse has the column `frame` too."""
    batch = batch_of(picture)
    frames = batch.values.numpy()
    spacing = picture.spacing or (1.0,) * (frames.ndim - 2)
    unit = "pixel"
    if picture.spacing:
        unit = (picture.geometry and picture.geometry.unit) or ""
    rows: list[Row] = []
    planes = labels.numpy().reshape(len(frames), *frames.shape[2:])
    for index, (frame, plane) in enumerate(zip(frames, planes, strict=True)):
        valid = None if batch.valid is None else batch.valid[index].numpy()
        table = measure_objects(plane, frame, spacing, valid)
        if "T" in picture.axes:
            table = {"frame": np.full(len(table["label"]), index), **table}
        for values in zip(*map(_as_text, table.values()), strict=True):
            rows.append({**dict(zip(table, values, strict=True)), "unit": unit})
    return [*table, "unit"], rows


def _as_text(column: Array) -> list[str]:
    if column.dtype.kind == "f":
        return [f"{value:.10g}" for value in column.tolist()]
    return list(map(str, column.tolist()))
