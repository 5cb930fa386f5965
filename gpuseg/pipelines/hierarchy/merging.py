"""The last merges of a hierarchy, judged by whole regions as well as by their borders. On the CPU."""

import copy
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpuseg.backbones.backbone import Tokens
from gpuseg.ops.color import leading_components
from gpuseg.pipelines.hierarchy import cues
from gpuseg.pipelines.hierarchy.contours import Arcs, Array

# Takes the features of some pairs of regions and their numbers, and says how surely each is a border.
Judge: TypeAlias = Callable[[Array, Array, Array], Array]

# Up to this many regions are judged so. The merges before that fill the levels up to `_FINE`.
_REGIONS, _FINE = 150, 0.1
# Along each axis of chroma. It is odd, so that grey lies in the middle of a bin.
_BINS = 7
_GREY = 0.005


class Regions:
    """The largest regions of a first hierarchy, whose arcs have the levels `first`.

    `evidence` has rows of one mean an arc: the local odds, and the embedding's rate. `area` is
    the number of valid pixels.
    """

    def __init__(
        self,
        arcs: Arcs,
        first: Array,
        evidence: Array,
        look: Tensor,
        patterns: Tensor,
        area: int,
        tokens: Tokens | None = None,
    ) -> None:
        from scipy.sparse import coo_array, csgraph

        levels, count = np.unique(first[~arcs.closed]), arcs.regions.max() + 1
        top = levels[-_REGIONS] if len(levels) >= _REGIONS else 0
        self._fine, self._inner = _FINE * first / max(top, 1e-9), first <= top
        self._closed, self._area = arcs.closed, area
        joined = coo_array((np.ones(self._inner.sum()), arcs.ends[:, self._inner]), (count, count))
        count, numbers = csgraph.connected_components(joined, directed=False)
        self.labels, self._ends = numbers[arcs.regions], numbers[arcs.ends[:, ~self._inner]]

        # The length of each border, and its sums of the evidence.
        self._borders = np.zeros((1 + len(evidence), count, count))
        for table, values in zip(self._borders, (1, *evidence), strict=True):
            np.add.at(
                table, tuple(self._ends), (values * arcs.lengths * ~arcs.closed)[~self._inner]
            )
            table += table.T.copy()
        flat, (colors, textons, tones) = (
            self.labels.ravel().astype(np.int64),
            _looks(look, patterns),
        )

        def histogram(bins: Array, size: int) -> Array:
            return np.bincount(flat * size + bins, minlength=count * size).reshape(count, size)

        sums = [np.bincount(flat, channel)[:, None] for channel in (None, *tones)]
        self._sums = np.hstack(
            [histogram(colors, _BINS**2), histogram(textons, cues.TEXTONS), *sums]
        )

        self._gram = None if tokens is None else _gram(self.labels, count, tokens)

    def levels(self, judge: Judge, merged: Callable[[int, int], None] | None = None) -> Array:
        """Each arc's level in 0–1, by merging the least sure border each time.

        `merged` is told which region has taken in which.
        """
        state = copy.copy(self)
        borders, sums = state._borders, state._sums = self._borders.copy(), self._sums.copy()
        gram = state._gram = None if self._gram is None else self._gram.copy()
        sure, owner = np.full(borders.shape[1:], np.inf), np.arange(len(sums))
        found, level = np.zeros(sure.shape), 0.0
        first, second = np.nonzero(np.triu(borders[0]))
        for _ in range(len(sums) - 1):
            sure[first, second] = sure[second, first] = judge(
                state._features(first, second), first, second
            )
            kept, gone = divmod(int(sure.argmin()), len(sure))
            if sure[kept, gone] == np.inf:  # Gaps part all that is left.
                break
            level = max(level, sure[kept, gone]) + 1e-6
            found[np.ix_(owner == kept, owner == gone)] = level
            owner[owner == gone] = kept
            sums[kept] += sums[gone]
            if gram is not None:
                gram[:, kept] += gram[:, gone]
                gram[:, :, kept] += gram[:, :, gone]
            borders[:, :, kept] = borders[:, kept] = borders[:, kept] + borders[:, gone]
            borders[:, gone] = borders[:, :, gone] = borders[:, kept, kept] = 0
            sure[gone] = sure[:, gone] = np.inf
            second = np.flatnonzero(borders[0, kept])
            first = np.full_like(second, kept)
            if merged:
                merged(kept, gone)
        levels = self._fine.copy()
        levels[~self._inner] = _FINE + (0.999 - _FINE) * (found + found.T)[tuple(self._ends)]
        return np.where(self._closed, 1, levels)

    def _features(self, first: Array, second: Array) -> Array:
        """One row a pair, in the order of `defaults.MERGES`."""
        histograms = _BINS**2 + cues.TEXTONS
        areas, perimeters = self._sums[:, histograms], self._borders[0].sum(1)
        p, q = (self._sums[side] / areas[side, None] for side in (first, second))
        unlike = (np.sqrt(p[:, :histograms]) - np.sqrt(q[:, :histograms])) ** 2
        length, odds, rate, *more = self._borders[:, first, second]
        small, large = np.sort([areas[first], areas[second]], 0)
        columns = (
            odds / length,
            rate / length,
            np.sqrt(unlike[:, : _BINS**2].sum(1)),
            np.sqrt(unlike[:, _BINS**2 :].sum(1)),
            np.sqrt(np.linalg.norm((p - q)[:, histograms:], axis=1)),
            np.log(small / self._area),
            np.log(large / self._area),
            length / np.minimum(perimeters[first], perimeters[second]),
            np.log(length / np.sqrt(small)),
        )
        if self._gram is None:
            return np.stack(columns, 1)
        lengths = np.sqrt(self._gram[:, first, first] * self._gram[:, second, second])
        apart = (1 - self._gram[:, first, second] / (lengths + 1e-12)).clip(0)
        return np.stack([*columns, *(x / length for x in more), *np.sqrt(apart), *apart[-2:]], 1)


def _gram(labels: Array, count: int, tokens: Tokens) -> Array:
    """For each layer, the products of the regions' sums of centred tokens. Merging only adds them up."""
    grid = tokens.share.shape[2:]
    y, x = (np.arange(many) * few // many for many, few in zip(labels.shape, grid, strict=True))
    cells = labels * grid.numel() + y[:, None] * grid[1] + x
    counts = np.bincount(cells.ravel(), minlength=count * grid.numel()).reshape(count, -1)
    shares = torch.from_numpy(counts).to(tokens.share)
    # A cell that a region only touches tells of its neighbour.
    shares = shares * (shares / shares.sum(0).clamp(min=1))
    sums = (shares @ (x - x.mean((2, 3), keepdim=True))[0].flatten(1).T for x in tokens.layers)
    return np.stack([(x @ x.T).double().numpy(force=True) for x in sums])


def logistic_judge(weights: tuple[float, ...]) -> Judge:
    """The last of `weights` is the bias. Features past the others do not count."""
    return lambda features, *_: (
        0.5 + 0.5 * np.tanh((features[:, : len(weights) - 1] @ weights[:-1] + weights[-1]) / 2)
    )


def by_border(mix: tuple[float, ...]) -> tuple[float, ...]:
    """Weights that see only the border, as `mix` does, and the size of the smaller region."""
    odds, rate, *_, bias = mix
    return odds, rate, 0, 0, 0, 0.3, 0, 0, 0, bias + 1.5


def _looks(look: Tensor, patterns: Tensor) -> tuple[Array, Array, Array]:
    """Each pixel's bin of colour, its texton, and its leading channels."""
    look = leading_components(look, 3)
    light, chroma = cues.light_and_chroma(look)
    across, down = (cues.spread_chroma(chroma)[0] * _BINS).long().clamp(max=_BINS - 1)
    bins = across * _BINS + down
    if chroma.flatten(2).std(2, correction=0).max() < _GREY:
        bins = (light.clamp(0, 1) * _BINS).long()
    patterns = patterns.repeat_interleave(2, 1).repeat_interleave(2, 2)[
        :, : look.shape[2], : look.shape[3]
    ]
    parts = bins.flatten(), patterns.flatten(), look[0].flatten(1)
    return tuple(part.numpy(force=True) for part in parts)  # type: ignore[return-value]
