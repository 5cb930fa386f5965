"""The result of `hierarchy`, and its cuts."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.results import Result
from gpuseg.image.inputs import Layout
from gpuseg.ops.assignment import by_first_node
from gpuseg.ops.ucm import regions_of
from gpuseg.pipelines.hierarchy import defaults

# The most regions that `cut` can be asked for.
MAX_REGIONS = 4096
# Above every merge, and below the borders of missing data.
ABOVE_ALL_MERGES = 0.9995


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HierarchyResult(Result):
    """What `hierarchy` returns.

    Attributes:
        ucm: The ultrametric contour map `(2H + 1, 2W + 1)`. Pixel (y, x) is at (2y + 1, 2x + 1),
            and between pixels stands the level, in 0–1, at which their regions merge.
            Along missing data it is 1.
    """

    ucm: Tensor
    # The levels that give one region, two regions and so on, up to `MAX_REGIONS`.
    _levels: Tensor = field(repr=False)
    # Where there is data.
    _valid: Tensor | None = field(repr=False)
    # The same without its small components, which were left out of the watershed.
    _segmented: Tensor | None = field(repr=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickles from earlier releases have another name for this field.
        if "_mainland" in state:
            state["_segmented"] = state.pop("_mainland")
        vars(self).update(state)

    def cut(self, *, threshold: float | None = None, regions: int | None = None) -> Tensor:
        """Labels, numbered as they first occur. Each region is in one piece.

        Missing pixels are −1, and no region spans them, so there may be more than `regions`.

        Args:
            threshold: Keep the borders above this level. With neither argument, it is the level
                that agrees best with people on BSDS500's training pictures.
            regions: Keep this many regions, or as many as there are.
        """
        maps = self.ucm.reshape(-1, *self.ucm.shape[-2:])
        labels = torch.zeros_like(maps[:, 1::2, 1::2], dtype=torch.int64)
        for index, level in enumerate(self._cut_levels(threshold, regions)):
            if self._valid is not None:
                level = min(level, ABOVE_ALL_MERGES)
            labels[index] = regions_of(maps[index], level)
        if self._valid is not None and self._segmented is not None:
            labels = _label_around_nodata(labels, self._segmented.view(labels.shape), self._valid)
        return Layout.of(self.converged).samples(labels)

    def _cut_levels(self, threshold: float | None, regions: int | None) -> list[float]:
        """The level at which to cut each sample."""
        if threshold is not None and regions is not None:
            raise InputError("give threshold or regions, not both")
        if regions is not None:
            rank = checks.integer("regions", regions, most=MAX_REGIONS) - 1
            return self._levels[..., rank].reshape(-1).tolist()
        if threshold is None:
            threshold = defaults.THRESHOLD
        sample_count = self.ucm.shape[:-2].numel()
        return [checks.number("threshold", threshold, least=0)] * sample_count

    def _panels(self) -> list[Tensor]:
        strength = pixel_strength(self._first(self.ucm)[None])
        return [viz.stretched(-strength), viz.colorize(self._first(self.cut()))]


def pixel_strength(ucm: Tensor) -> Tensor:
    """A contour map at the picture's size: the highest level to the right of or below each pixel."""
    return functional.max_pool2d(ucm[..., 1:, 1:], 2)


def _label_around_nodata(labels: Tensor, segmented: Tensor, valid: Tensor) -> Tensor:
    """Small components of valid pixels join the nearest region, and missing pixels become −1."""
    from scipy.ndimage import distance_transform_edt

    for sample, is_labelled in zip(labels, segmented.cpu().numpy(), strict=True):
        nearest = distance_transform_edt(~is_labelled, return_distances=False, return_indices=True)
        rows, columns = torch.from_numpy(nearest).to(labels)
        sample.copy_(sample[rows, columns])
    count = int(labels.max()) + 1
    renumbered = by_first_node(labels.flatten(1), count, valid.reshape(len(labels), -1))
    return renumbered.view(labels.shape)
