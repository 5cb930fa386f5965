"""Which pixels `classify` learns from. They are chosen on the host, and sent over as one table."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.random import Generator
from gpuseg.core.tensors import Array
from gpuseg.pipelines.classify import defaults

_MOST_CLASSES = 256


class Marked(NamedTuple):
    """The flat places of some of one sample's marks, and their class values."""

    places: Array
    values: Array

    @classmethod
    def of(cls, marks: Tensor) -> list["Marked"]:
        """All marks of each sample of a batch, in rising order of place."""
        pixel_count = marks.shape[1:].numel()
        flat = marks.flatten()
        found = flat.nonzero()[:, 0]
        places, values = torch.stack([found, flat[found]]).cpu().numpy()
        ends = places.searchsorted(pixel_count * np.arange(len(marks) + 1))
        return [
            cls(places[start:stop] % pixel_count, values[start:stop])
            for start, stop in itertools.pairwise(ends)
        ]

    @property
    def classes(self) -> tuple[int, ...]:
        return tuple(np.unique(self.values).tolist())


@dataclass(frozen=True, eq=False)
class Examples:
    """The marked pixels to learn from, for samples that have the same classes.

    Attributes:
        chosen: Those of each sample, on the host.
        places: The same as `(B, N)`, padded to the longest.
        targets: `(B, N, K)`: each example's weight in the column of its class. Padding is all 0.
        generators: One a sample, so that a batch gives each what it would get alone.
    """

    chosen: list[Marked]
    places: Tensor
    targets: Tensor
    generators: list[Generator]

    def random_places(self, counts: Sequence[int], pixel_count: int) -> list[Array]:
        """Up to so many places for each sample, spread over all its pixels.

        The generators are not advanced, so that no stage's pixels depend on which stages ran before.
        """
        return [
            copy.deepcopy(generator).spread(min(count, pixel_count), pixel_count).numpy()
            for generator, count in zip(self.generators, counts, strict=True)
        ]


def check_class_count(count: int) -> None:
    if count > _MOST_CLASSES:
        raise InputError(
            f"scribbles has {count} values, so it looks like a picture; "
            f"up to {_MOST_CLASSES} classes work"
        )


def choose_examples(marked: Sequence[Marked], seed: int, like: Tensor) -> Examples:
    """Some marks of each class. The targets get the type and the device of `like`."""
    generators = [_host_generator(seed) for _ in marked]
    chosen = [
        _thinned(some, defaults.EXAMPLES_PER_CLASS, generator)
        for some, generator in zip(marked, generators, strict=True)
    ]
    places = table([some.places for some in chosen], like.new_empty(0, dtype=torch.int64))
    targets = table([balanced_targets(some.values) for some in chosen], like)
    return Examples(chosen, places, targets, generators)


def thin_marks(marked: Marked, most: int, seed: int) -> Marked:
    """Up to so many marks of each class."""
    return _thinned(marked, most, _host_generator(seed))


def _host_generator(seed: int) -> Generator:
    return Generator(seed, torch.empty(0, device="cpu"))


def _thinned(marked: Marked, most: int, generator: Generator) -> Marked:
    by_class = []
    for value in np.unique(marked.values):
        rows = np.flatnonzero(marked.values == value)
        count = min(most, len(rows))
        by_class.append(rows[generator.spread(count, len(rows)).numpy()])
    chosen = np.concatenate(by_class)
    return Marked(marked.places[chosen], marked.values[chosen])


def balanced_targets(values: Array) -> Array:
    """One-hot rows, scaled so that each class weighs the same, however much of it was marked."""
    classes = np.unique(values)
    is_member = values[:, None] == classes
    return np.where(is_member, len(values) / len(classes) / is_member.sum(0), 0.0)


def table(rows: Sequence[Array], like: Tensor, *, length: int = 0, fill: int = 0) -> Tensor:
    """As a batch with the type and device of `like`, padded to the longest or to `length`."""
    longest = max(length, *map(len, rows))
    padded = np.full((len(rows), longest, *rows[0].shape[1:]), fill, rows[0].dtype)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return torch.from_numpy(padded).to(like)
