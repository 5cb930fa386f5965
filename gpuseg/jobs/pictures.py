"""Tasks on still pictures: read ahead, solve in batches, and write behind."""

import itertools
import os
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

from gpuseg import io
from gpuseg.core.errors import InputError
from gpuseg.image.inputs import stacked
from gpuseg.image.raster import Raster, batch_of
from gpuseg.io.formats import describe
from gpuseg.io.labels import LABEL_SUFFIXES, compact
from gpuseg.jobs import sources
from gpuseg.jobs.answers import Answer, write_beside
from gpuseg.jobs.task import Facts, Input, Report, Setup, Target, Task, failure, noting, success
from gpuseg.runtime.prefetch import prefetch
from gpuseg.storage.files import logging_writes

# The most values in a batch. A CPU is fastest while its work stays in cache.
_CPU_BATCH, _GPU_BATCH = 1 << 19, 1 << 24
_LARGE_FILE = 1 << 22


class _Item(NamedTuple):
    target: Target
    picture: Raster


class _Solved(NamedTuple):
    target: Target
    picture: Raster
    answer: Answer
    facts: Facts
    notes: list[str]


class PictureTask(Task):
    """The part of a task that does not depend on its method."""

    writes = LABEL_SUFFIXES
    # Whether three equal channels count as one, so that every encoding of grey gives one result.
    merges_grey = True
    # Whether a folder's PDF files are inputs.
    reads_documents = False

    @property
    def roles(self) -> tuple[str, ...]:
        return ()

    @property
    def takes_volumes(self) -> bool:
        return False

    @abstractmethod
    def solve(self, batch: Raster, setup: Setup) -> Answer: ...

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        """The labels, and the files of its own `roles`."""
        io.write_labels(target.output, answer.labels, like=picture)

    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]:
        if named:
            return map(Input, files)
        return sources.pictures_among(files, documents=self.reads_documents)

    def parts(self, source: Input, setup: Setup) -> Iterable[Input]:
        return sources.pages_of(source, setup)

    def form(self, source: Input, setup: Setup) -> tuple[str, tuple[str, ...]]:
        roles = self.roles + ("preview.png",) * setup.preview + ("regions.csv",) * setup.regions
        try:
            geometry = describe(source.path, setup.request(source))
        except (InputError, ImportError, MemoryError):
            return ".png", roles  # Reading it will say why.
        if geometry.affine is not None or geometry.lead:
            return ".tif" if geometry.affine is None else ".nii.gz", roles
        return ".png", roles + ("tif",) * bool(geometry.map_tags)

    def process(self, chunks: Sequence[Sequence[Target]], setup: Setup) -> Iterator[Report]:
        paths = (target.source for chunk in chunks for target in chunk)
        depth = (
            1 if any(not os.path.isfile(x) or x.stat().st_size > _LARGE_FILE for x in paths) else 3
        )
        batches = itertools.chain.from_iterable(self._batches(chunk, setup) for chunk in chunks)
        writing: deque[Future[Report]] = deque()
        with ThreadPoolExecutor(1, "gpuseg") as writer:
            for batch in prefetch(batches, depth):
                found = [batch] if isinstance(batch, Report) else self._solved(batch, setup)
                writing.extend(writer.submit(self._saved, one) for one in found)
                while writing and (writing[0].done() or len(writing) > len(found)):
                    yield writing.popleft().result()
            yield from (future.result() for future in writing)

    def _batches(self, chunk: Sequence[Target], setup: Setup) -> Iterator[list[_Item] | Report]:
        """Done pictures keep their places, so that a resumed job rounds as a whole one does."""
        most = _CPU_BATCH if setup.place.type == "cpu" else _GPU_BATCH
        waiting: dict[object, list[_Item]] = {}
        for target in chunk:
            try:
                picture = self._read(target, setup)
            except Exception as error:
                yield from [] if target.done else [failure(target, error)]
                continue
            values, alone = picture.values, target.output if picture.axes != "CYX" else None
            key = values.shape, values.dtype, _proportions(picture), picture.value_range, alone
            waiting.setdefault(key, []).append(_Item(target, picture))
            if alone or (len(waiting[key]) + 1) * values.numel() > most:
                yield waiting.pop(key)
        yield from waiting.values()

    def _read(self, target: Target, setup: Setup) -> Raster:
        picture = sources.read(target.input, setup)
        if "Z" in picture.axes and not self.takes_volumes:
            raise InputError(
                "it is a volume, which this method cannot take; --pages time does each slice alone"
            )
        if picture.axes != "CYX" and target.output.suffix.lower() == ".png":
            raise InputError("it is a stack, which a PNG cannot hold; name a .tif, .npy or .nii.gz")
        if picture.axes != "CYX" and self.roles:
            raise InputError(
                f"it is a stack, so there is no {self.roles[0]}; pick a page with --pages"
            )
        return picture

    def _solved(self, batch: list[_Item], setup: Setup) -> list[_Solved | Report]:
        """An answer or a failure for each picture that is not done."""
        if all(item.target.done for item in batch):
            return []
        start = time.perf_counter()
        try:
            with noting() as notes:
                answers = self._answers(batch, setup)
        except Exception as error:
            return (
                self._one_by_one(batch, setup) if batch[1:] else [failure(batch[0].target, error)]
            )
        # A batch warns as a whole. Its facts tell which pictures stopped short, but no more.
        others = [note for note in notes if "max_iter" not in note]
        if others and batch[1:]:
            return self._one_by_one(batch, setup)
        facts = {
            "device": str(setup.place),
            "seconds": round((time.perf_counter() - start) / len(batch), 3),
        }
        return [
            _Solved(*item, answer, facts, others if answer.facts["converged"] is True else notes)
            for item, answer in zip(batch, answers, strict=True)
            if not item.target.done
        ]

    def _one_by_one(self, batch: list[_Item], setup: Setup) -> list[_Solved | Report]:
        return [one for item in batch for one in self._solved([item], setup)]

    def _answers(self, batch: list[_Item], setup: Setup) -> list[Answer]:
        pictures = [self._shown(batch_of(item.picture)) for item in batch]
        if len({picture.values.shape for picture in pictures}) > 1:
            return [self._answers([item], setup)[0] for item in batch]
        found = self.solve(stacked(pictures).to(setup.place), setup)
        found = replace(found, labels=compact(found.labels))
        if "T" in batch[0].picture.axes:
            return [Answer(found.labels, found.facts)]
        return [found.sample(index) for index in range(len(batch))]

    def _shown(self, batch: Raster) -> Raster:
        if not self.merges_grey or batch.sizes("C") != (3,):
            return batch
        values = batch.values.transpose(0, 1)
        values = (
            values
            if batch.valid is None
            else torch.from_numpy(values.numpy()[:, batch.valid.numpy()])
        )
        return (
            replace(batch, values=batch.values[:, :1])
            if all(map(values[0].equal, values[1:]))
            else batch
        )

    def _saved(self, solved: _Solved | Report) -> Report:
        if isinstance(solved, Report):
            return solved
        target, picture, answer, facts, notes = solved
        written: dict[Path, str] = {}
        try:
            with logging_writes(written):
                facts = write_beside(target, picture, answer) | facts
                self.write(target, picture, answer)
        except Exception as error:
            return failure(target, error)
        if target.input.page is not None:
            facts["page"] = target.input.page + 1
        return success(target, [*picture.notes, *notes], facts, written)


def _proportions(picture: Raster) -> tuple[float, ...] | None:
    """A pixel's shape, if it is not square. Its size alone changes no result."""
    spacing = picture.spacing or (1.0,)
    return None if len(set(spacing)) == 1 else spacing
