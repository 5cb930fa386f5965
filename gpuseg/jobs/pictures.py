"""Tasks on still pictures. One thread reads, the caller's solves in batches, and one writes."""

import itertools
import os
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

from gpuseg import io
from gpuseg.core.errors import ConvergenceWarning, InputError, collected_warnings
from gpuseg.core.notes import collected_notes
from gpuseg.image.inputs import stacked
from gpuseg.image.raster import Raster, batch_of
from gpuseg.io.formats import describe
from gpuseg.io.labels import LABEL_SUFFIXES, compact
from gpuseg.jobs import defaults, sources
from gpuseg.jobs.answers import GEOTIFF_ROLE, Answer, write_beside
from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Facts, Report, failure, guess_facts, success
from gpuseg.jobs.targets import Input, OutputForm, Target
from gpuseg.jobs.task import Chunks, Reports, Task
from gpuseg.runtime.prefetch import prefetch
from gpuseg.storage.files import logging_writes

_PREFETCHED_BATCHES = 3
# With a larger file in the job, only one batch is prefetched, to spare memory.
_LARGE_FILE_BYTES = 1 << 22


class _Loaded(NamedTuple):
    """A target's picture, and the warnings that reading it gave."""

    target: Target
    picture: Raster
    warnings: list[Warning]

    @property
    def is_stack(self) -> bool:
        return self.picture.axes != "CYX"


class _Solved(NamedTuple):
    """A picture's answer, the device and time that it took, and the warnings that solving gave."""

    loaded: _Loaded
    answer: Answer
    facts: Facts
    warnings: list[Warning]


class PictureTask(Task):
    """The part of a task that does not depend on its method."""

    writes = LABEL_SUFFIXES
    # Whether three equal channels count as one, so that every encoding of grey gives one result.
    merges_grey = True
    # Whether a folder's PDF files are inputs.
    reads_documents = False
    # Whether it can write the files of its `roles` for a volume or a time-lapse too.
    takes_stacks = False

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

    def reading_notes(self, picture: Raster) -> Iterable[str]:
        """The conventions that were applied in reading it, and that bear on the result."""
        return picture.notes

    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]:
        if named:
            return map(Input, files)
        return sources.pictures_among(files, documents=self.reads_documents)

    def parts(self, source: Input, setup: Setup) -> Iterable[Input]:
        return sources.pages_of(source, setup)

    def form(self, source: Input, setup: Setup) -> OutputForm:
        roles = self.roles + setup.picture_roles
        try:
            geometry = describe(source.path, setup.request(source))
        except (InputError, ImportError, MemoryError):
            return OutputForm(".png", roles)  # Reading it will report the error.
        if geometry.format == "NRRD":
            return OutputForm(".nrrd", roles)
        if geometry.affine is not None:
            return OutputForm(".nii.gz", roles)
        if geometry.lead:
            return OutputForm(".tif", roles)
        if geometry.map_tags:
            return OutputForm(".png", (*roles, GEOTIFF_ROLE))
        return OutputForm(".png", roles)

    def process(self, chunks: Chunks, setup: Setup) -> Reports:
        batches = itertools.chain.from_iterable(self._batches(chunk, setup) for chunk in chunks)
        writing: deque[Future[Report]] = deque()
        with ThreadPoolExecutor(1, "gpuseg") as writer:
            for batch in prefetch(batches, _prefetch_depth(chunks)):
                outcomes = [batch] if isinstance(batch, Report) else self._solve_batch(batch, setup)
                writing.extend(writer.submit(self._save, outcome) for outcome in outcomes)
                # Only the newest batch may wait to be written, which bounds the memory.
                while writing and (writing[0].done() or len(writing) > len(outcomes)):
                    yield writing.popleft().result()
            for future in writing:
                yield future.result()

    def _batches(self, chunk: Sequence[Target], setup: Setup) -> Iterator[list[_Loaded] | Report]:
        """Batches of like pictures, and the report of each that cannot be read.

        Pictures that are done keep their places, so that a resumed job rounds as a whole one does.
        """
        on_cpu = setup.device.type == "cpu"
        max_values = defaults.MAX_CPU_BATCH_VALUES if on_cpu else defaults.MAX_GPU_BATCH_VALUES
        filling: dict[Hashable, list[_Loaded]] = {}
        for target in chunk:
            try:
                loaded = self._load(target, setup)
            except Exception as error:
                if not target.done:
                    yield failure(target, error)
                continue
            if loaded.is_stack:
                yield [loaded]
                continue
            key = _batch_key(loaded.picture)
            batch = filling.setdefault(key, [])
            batch.append(loaded)
            if (len(batch) + 1) * loaded.picture.values.numel() > max_values:
                yield filling.pop(key)
        yield from filling.values()

    def _load(self, target: Target, setup: Setup) -> _Loaded:
        with collected_warnings() as warnings:
            picture = sources.read(target.input, setup)
        loaded = _Loaded(target, picture, warnings)
        if "Z" in picture.axes and not self.takes_volumes:
            raise InputError(
                "it is a volume, which this method cannot take; --pages time does each slice alone"
            )
        if loaded.is_stack and target.output.suffix.lower() == ".png":
            raise InputError("it is a stack, which a PNG cannot hold; name a .tif, .npy or .nii.gz")
        if loaded.is_stack and self.roles and not self.takes_stacks:
            raise InputError(
                f"it is a stack, so there is no {self.roles[0]}; pick a page with --pages"
            )
        return loaded

    def _solve_batch(self, batch: list[_Loaded], setup: Setup) -> list[_Solved | Report]:
        """An answer or a failure for each picture that is not done.

        An error, a warning or a note does not tell which picture caused it, so each is then solved alone.
        """
        if all(loaded.target.done for loaded in batch):
            return []
        start = time.perf_counter()
        try:
            with collected_warnings() as warnings, collected_notes() as guesses:
                answers = self._answers(batch, setup)
        except Exception as error:
            if len(batch) > 1:
                return self._solve_singly(batch, setup)
            return [failure(batch[0].target, error)]
        if len(batch) > 1 and (guesses or not all(map(_is_about_convergence, warnings))):
            return self._solve_singly(batch, setup)
        seconds = (time.perf_counter() - start) / len(batch)
        facts = {"device": str(setup.device), "seconds": round(seconds, 3)} | guess_facts(guesses)
        return [
            _Solved(loaded, answer, facts, _warnings_for(answer, warnings))
            for loaded, answer in zip(batch, answers, strict=True)
            if not loaded.target.done
        ]

    def _solve_singly(self, batch: list[_Loaded], setup: Setup) -> list[_Solved | Report]:
        return [outcome for loaded in batch for outcome in self._solve_batch([loaded], setup)]

    def _answers(self, batch: list[_Loaded], setup: Setup) -> list[Answer]:
        pictures = [batch_of(loaded.picture) for loaded in batch]
        if self.merges_grey:
            pictures = [_with_grey_merged(picture) for picture in pictures]
        if len({picture.values.shape for picture in pictures}) > 1:
            return [answer for loaded in batch for answer in self._answers([loaded], setup)]
        answer = self.solve(stacked(pictures).to(setup.device), setup)
        answer = replace(answer, labels=compact(answer.labels))
        if "T" in batch[0].picture.axes:  # The samples are the frames of one time-lapse.
            extras = {role: tensor.cpu() for role, tensor in answer.extras.items()}
            return [Answer(answer.labels, answer.facts, extras=extras)]
        return [answer.sample(index) for index in range(len(batch))]

    def _save(self, solved: _Solved | Report) -> Report:
        if isinstance(solved, Report):
            return solved
        target, picture, read_warnings = solved.loaded
        written: dict[Path, str] = {}
        try:
            with collected_warnings() as write_warnings, logging_writes(written):
                facts = write_beside(target, picture, solved.answer) | solved.facts
                self.write(target, picture, solved.answer)
        except Exception as error:
            return failure(target, error)
        if target.input.page is not None:
            facts["page"] = target.input.page + 1
        warnings = [*read_warnings, *solved.warnings, *write_warnings]
        return success(target, [*self.reading_notes(picture), *warnings], facts, written)


def _prefetch_depth(chunks: Chunks) -> int:
    for target in itertools.chain.from_iterable(chunks):
        if not os.path.isfile(target.source) or target.source.stat().st_size > _LARGE_FILE_BYTES:
            return 1
    return _PREFETCHED_BATCHES


def _batch_key(picture: Raster) -> Hashable:
    """What the pictures of a batch must share. The size of a square pixel changes no result."""
    has_square_pixels = not picture.spacing or len(set(picture.spacing)) == 1
    spacing = None if has_square_pixels else picture.spacing
    return picture.values.shape, picture.values.dtype, spacing, picture.value_range


def _with_grey_merged(batch: Raster) -> Raster:
    """With one channel, if it has three that are equal at every valid pixel."""
    if batch.sizes("C") != (3,):
        return batch
    channels = batch.values.transpose(0, 1)
    if batch.valid is not None:
        channels = torch.from_numpy(channels.numpy()[:, batch.valid.numpy()])
    red, green, blue = channels
    if red.equal(green) and red.equal(blue):
        return replace(batch, values=batch.values[:, :1])
    return batch


def _is_about_convergence(warning: Warning) -> bool:
    return isinstance(warning, ConvergenceWarning)


def _warnings_for(answer: Answer, warnings: list[Warning]) -> list[Warning]:
    """A batch's warning about convergence does not concern the pictures that converged."""
    if answer.facts["converged"] is True:
        return [warning for warning in warnings if not _is_about_convergence(warning)]
    return warnings
