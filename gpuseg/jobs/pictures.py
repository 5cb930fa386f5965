"""Tasks on still pictures: read ahead, solve in batches, and write behind."""

import itertools
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg import io
from gpuseg.core.ahead import ahead
from gpuseg.core.errors import InputError
from gpuseg.io.content import Request
from gpuseg.io.images import Loaded, load
from gpuseg.io.labels import LABEL_SUFFIXES, compact
from gpuseg.io.placement import placement
from gpuseg.jobs.answers import Answer, write_beside
from gpuseg.jobs.task import Facts, Report, Setup, Target, Task, failure, noting

# The most values in a batch. A CPU is fastest while its work stays in cache.
_CPU_BATCH, _GPU_BATCH = 1 << 19, 1 << 24
_LARGE_FILE = 1 << 22


class _Item(NamedTuple):
    target: Target
    loaded: Loaded


class _Solved(NamedTuple):
    target: Target
    loaded: Loaded
    answer: Answer
    facts: Facts
    notes: list[str]


class PictureTask(Task):
    """The part of a task that does not depend on its method."""

    reads = (*LABEL_SUFFIXES, ".jpg", ".jpeg", ".webp", ".bmp", ".gif", ".mat", ".npz", ".hdr")
    writes = LABEL_SUFFIXES
    # Whether three equal channels count as one, so that every encoding of grey gives one result.
    merges_grey = True

    @property
    def roles(self) -> tuple[str, ...]:
        return ()

    @property
    def takes_volumes(self) -> bool:
        return False

    @abstractmethod
    def solve(self, batch: Tensor, spacing: tuple[float, ...] | None) -> Answer: ...

    def write(self, target: Target, image: Tensor, answer: Answer) -> None:
        """The labels, and the files of its own `roles`."""
        io.write_labels(target.output, answer.labels, like=target.source)

    def form(self, source: Path, setup: Setup) -> tuple[str, tuple[str, ...]]:
        kind = placement(source, setup.pages)
        roles = self.roles + ("preview.png",) * setup.preview + ("regions.csv",) * setup.regions
        suffix = {"nifti": ".nii.gz", "stack": ".tif"}.get(kind, ".png")
        return suffix, roles + ("tif",) * (kind == "map")

    def process(self, chunks: Sequence[Sequence[Target]], setup: Setup) -> Iterator[Report]:
        sources = (target.source for chunk in chunks for target in chunk)
        depth = 1 if any(x.is_file() and x.stat().st_size > _LARGE_FILE for x in sources) else 3
        batches = itertools.chain.from_iterable(self._batches(chunk, setup) for chunk in chunks)
        writing: deque[Future[Report]] = deque()
        with ThreadPoolExecutor(1, "gpuseg") as writer:
            for batch in ahead(batches, depth):
                found = [batch] if isinstance(batch, Report) else self._solved(batch, setup.place)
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
                loaded = self._read(target, setup)
            except Exception as error:
                yield from [] if target.done else [failure(target, error)]
                continue
            key = loaded.image.shape, loaded.image.dtype, target.output if loaded.stack else None
            waiting.setdefault(key, []).append(_Item(target, loaded))
            if (len(waiting[key]) + 1) * loaded.image.numel() > most:
                yield waiting.pop(key)
        yield from waiting.values()

    def _read(self, target: Target, setup: Setup) -> Loaded:
        request = Request(variable=target.variable, pages=setup.pages, max_values=setup.max_values)
        loaded = load(target.source, request)
        if loaded.stack == "depth" and not self.takes_volumes:
            raise InputError(
                "it is a volume, which this method cannot take; --pages time does each slice alone"
            )
        if loaded.stack and target.output.suffix.lower() == ".png":
            raise InputError("it is a stack, which a PNG cannot hold; name a .tif, .npy or .nii.gz")
        return loaded

    def _solved(self, batch: list[_Item], device: torch.device) -> list[_Solved | Report]:
        """An answer or a failure for each picture that is not done."""
        if all(item.target.done for item in batch):
            return []
        start = time.perf_counter()
        try:
            with noting() as notes:
                answers = self._answers(batch, device)
        except Exception as error:
            if len(batch) > 1:
                return [one for item in batch for one in self._solved([item], device)]
            return [failure(batch[0].target, error)]
        facts = {
            "device": str(device),
            "seconds": round((time.perf_counter() - start) / len(batch), 3),
        }
        # A batch warns as a whole, but only some of its pictures may have stopped short.
        others = [note for note in notes if "max_iter" not in note]
        return [
            _Solved(*item, answer, facts, others if answer.facts["converged"] is True else notes)
            for item, answer in zip(batch, answers, strict=True)
            if not item.target.done
        ]

    def _answers(self, batch: list[_Item], device: torch.device) -> list[Answer]:
        images = [self._shown(item.loaded.image) for item in batch]
        if len({image.shape for image in images}) > 1:
            return [self._answers([item], device)[0] for item in batch]
        first = batch[0].loaded
        joined = images[0][None] if len(batch) == 1 else torch.stack(images)
        joined = joined[0].transpose(0, 1) if first.stack == "time" else joined
        found = self.solve(joined.to(device), first.spacing)
        found = Answer(compact(found.labels), found.facts, found.detail, found.extras)
        if first.stack == "time":
            return [Answer(found.labels, found.facts)]
        return [found.sample(index) for index in range(len(batch))]

    def _shown(self, image: Tensor) -> Tensor:
        is_grey = self.merges_grey and len(image) == 3 and all(map(image[0].equal, image[1:]))
        return image[:1] if is_grey else image

    def _saved(self, solved: _Solved | Report) -> Report:
        if isinstance(solved, Report):
            return solved
        target, loaded, answer, facts, notes = solved
        try:
            if loaded.stack and self.roles:
                raise InputError(
                    f"it is a stack, so there is no {self.roles[0]}; pick a page with --pages"
                )
            facts = write_beside(target, loaded.image, answer) | facts
            self.write(target, loaded.image, answer)
        except Exception as error:
            return failure(target, error)
        return Report(
            input=target.source,
            output=target.output,
            status="done",
            notes=(*filter(None, [loaded.note]), *notes),
            facts=facts,
        )
