"""Split a batch into groups of samples that have the same classes, and so can be solved together."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg.core import execution
from gpuseg.core.lazy import lazy
from gpuseg.ops import nodata
from gpuseg.ops.distance import coarse_distances
from gpuseg.ops.tiles import MOST_VALUES
from gpuseg.pipelines.classify.examples import Marked
from gpuseg.pipelines.classify.pictures import Pictures

# About how many features a pixel of a photograph gets, by which memory is estimated.
_USUAL_FEATURES = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Group:
    """Consecutive samples of a batch, with their scribbles.

    Attributes:
        samples: Where they are in the batch.
        classes: Their class values, in rising order.
        class_values: The same, on the pictures' device.
        marks: The scribbles `(B, *space)`. A call with a model may have none.
        marked: The same on the host, if they are to be learned from.
    """

    samples: slice
    pictures: Pictures
    classes: tuple[int, ...]
    class_values: Tensor
    marks: Tensor | None
    marked: list[Marked]

    @lazy
    def distances(self) -> Tensor:
        """To each class's nearest mark, as a share of the picture's side, on a coarse grid."""
        assert self.marks is not None
        space = [1] * len(self.pictures.grid.shape)
        # A few classes at a time, so that a huge picture is not held many times over.
        runs = self.class_values.split(max(1, MOST_VALUES // self.marks.numel()))
        masks = (self.marks[:, None] == values.view(-1, *space) for values in runs)
        return torch.cat([coarse_distances(mask) for mask in masks], 1)


def split_into_groups(
    pictures: Pictures, marks: Tensor | None, classes: tuple[int, ...], *, learns: bool
) -> Iterator[Group]:
    """A sample that `learns` has the classes of its own marks. Others have all `classes`."""
    marked: list[Marked] = []
    classes_by_sample = [classes] * len(pictures.raw)
    if learns and marks is not None:
        marked = Marked.of(marks)
        classes_by_sample = [sample.classes for sample in marked]
    for samples in _equal_runs(classes_by_sample, _largest_group(pictures, len(classes))):
        present = classes_by_sample[samples.start]
        yield Group(
            samples=samples,
            pictures=pictures.sample(samples),
            classes=present,
            class_values=torch.tensor(present, device=pictures.raw.device),
            marks=nodata.part(marks, samples),
            marked=marked[samples],
        )


def _largest_group(pictures: Pictures, class_count: int) -> int:
    """A GPU takes as many samples at once as fit. A CPU does best with what its cache holds."""
    if pictures.is_tiled or not execution.is_queued(pictures.like):
        return 1
    channels = max(pictures.channels, class_count, _USUAL_FEATURES)
    return max(1, MOST_VALUES // (channels * pictures.pixel_count))


def _equal_runs(keys: list[tuple[int, ...]], longest: int) -> Iterator[slice]:
    """Runs of up to `longest` equal keys."""
    for _, equal in itertools.groupby(range(len(keys)), keys.__getitem__):
        indices = list(equal)
        for start in indices[::longest]:
            yield slice(start, min(start + longest, indices[-1] + 1))
