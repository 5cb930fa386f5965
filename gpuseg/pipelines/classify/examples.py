"""Which pixels `classify` learns from. They are chosen on the host, and sent over as one table."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.core.tensors import Array

# The most marked pixels of a class to learn from. Neighbours in a stroke add little.
_SAMPLES = 300


class Marked(NamedTuple):
    """The flat places of one sample's marks, in rising order, and their class values."""

    places: Array
    values: Array

    @classmethod
    def of(cls, marks: Tensor) -> list["Marked"]:
        """For each sample of a batch."""
        flat, count = marks.flatten(), marks.shape[1:].numel()
        found = flat.nonzero()[:, 0]
        places, values = torch.stack([found, flat[found]]).cpu().numpy()
        ends = places.searchsorted(count * np.arange(len(marks) + 1))
        return [cls(places[a:b] % count, values[a:b]) for a, b in itertools.pairwise(ends)]

    @property
    def classes(self) -> tuple[int, ...]:
        return tuple(np.unique(self.values).tolist())


class Examples:
    """Some marks of each class, for samples that have the same classes. Each draws as it would alone."""

    def __init__(self, marked: Sequence[Marked], seed: int) -> None:
        self._draws = [Generator(seed, torch.empty(0, device="cpu")) for _ in marked]
        self.chosen: list[Marked] = []
        self.targets: list[Array] = []
        for (places, values), draws in zip(marked, self._draws, strict=True):
            classes = np.unique(values)
            rows = [np.flatnonzero(values == value) for value in classes]
            kept = np.concatenate(
                [x[draws.spread(min(_SAMPLES, len(x)), len(x)).numpy()] for x in rows]
            )
            is_own = values[kept, None] == classes
            self.chosen.append(Marked(places[kept], values[kept]))
            # Each class weighs the same, however much of it was marked.
            self.targets.append(is_own * (len(kept) / len(classes) / is_own.sum(0)))

    def others(self, counts: Sequence[int], total: int) -> list[Array]:
        """Up to so many places for each sample, spread over all its `total` pixels."""
        pairs = zip(self._draws, counts, strict=True)
        return [draws.spread(min(count, total), total).numpy() for draws, count in pairs]


def table(rows: Sequence[Array], like: Tensor, length: int = 0, fill: int = 0) -> Tensor:
    """As a batch with the type and device of `like`, filled up to the longest or to `length`."""
    found = np.full(
        (len(rows), max(length, *map(len, rows)), *rows[0].shape[1:]), fill, rows[0].dtype
    )
    for row, own in zip(found, rows, strict=True):
        row[: len(own)] = own
    return torch.from_numpy(found).to(like)
