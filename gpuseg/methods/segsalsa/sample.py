"""One picture of `classify`, which may be too large to see at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpuseg.core import gaps
from gpuseg.core.arrays import as_float
from gpuseg.core.lazy import lazy
from gpuseg.core.random import Draws
from gpuseg.methods.segsalsa import hidden_field
from gpuseg.methods.segsalsa.features import Recipe
from gpuseg.methods.segsalsa.lorsal import Fitted, Lorsal, train
from gpuseg.ops.distance import coarse_distances, enlarged
from gpuseg.ops.grid import Grid
from gpuseg.ops.tiles import Tile

# The most marked pixels of a class to learn from. Neighbours in a stroke add little.
_SAMPLES = 300
# Nearer than this share of the picture's side, marks count as equally near.
_NEAR = 0.01
# No class is ruled out, by its look or by its distance. The look has the wider range, so a clear
# one wins even beside another class's mark.
_LEAST_BY_LOOK, _LEAST_BY_DISTANCE = 0.005, 0.02


class Part(NamedTuple):
    """A tile's core: its hidden field, the classifier's say, and that with the prior."""

    core: tuple[Any, ...]
    hidden: Tensor
    said: Tensor
    believed: Tensor
    converged: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class Sample:
    """A batch of one, with its own features and marks if it has any, and its class `values`."""

    raw: Tensor
    valid: Tensor | None
    peak: Tensor
    own: Tensor | None
    marks: Tensor | None
    values: Tensor
    recipe: Recipe
    grid: Grid
    tiles: list[Tile]
    locality: float

    def learn(self, learner: Lorsal, seed: int, last: Iterator[Part] | None) -> Fitted:
        """Fit the marked pixels. In EM others join them, with their posterior in `last` as the target."""
        assert self.marks is not None
        draws, marks, rows = Draws(seed, self.peak), self.marks.flatten(), []
        for value in self.values:
            marked = (marks == value).nonzero()[:, 0]
            rows.append(marked[draws.spread(min(_SAMPLES, len(marked)), len(marked))])
        chosen = torch.cat(rows)
        targets = (marks[chosen, None] == self.values).to(self.peak)
        # Each class weighs the same, however much of it was marked.
        targets = targets * (len(targets) / len(self.values) / targets.sum(0))
        if last is not None:
            others = draws.spread(min(max(4 * len(chosen), 1000), len(marks)), len(marks))
            others = others if self.valid is None else gaps.ValidPlaces(self.valid)[others][0]
            posterior = self._picked(others, ((x.core, x.hidden * x.believed) for x in last))
            chosen = torch.cat([chosen, others])
            targets = torch.cat([targets, posterior / posterior.sum(1, keepdim=True)])
        holding = (x for x in self.tiles if self._within(chosen, x.core)[0].any())
        points = self._picked(chosen, ((x.core, self._view(x)[1][x.kept]) for x in holding))
        return train(learner, points, targets, "the classifier")[0]

    def solve(
        self, fitted: Fitted, weight: Tensor | None, tol: float, max_iter: int
    ) -> Iterator[Part]:
        for tile in self.tiles:
            base, features = self._view(tile)
            grid = self._grid_of(base)
            said = fitted.probabilities(features[0].flatten(1).T).T.reshape(1, -1, *grid.shape)
            believed = (said + _LEAST_BY_LOOK) * self._nearness(tile)
            believed = (believed / believed.sum(1, keepdim=True)).contiguous()
            fixed = None
            if self.marks is not None:
                fixed = hidden_field.class_numbers(self.marks[tile.wide], self.values)
            valid = gaps.part(self.valid, tile.wide)
            edges = hidden_field.edge_weights(
                base, grid, hidden_field.SENSITIVITY, self._usual_edge, valid=valid
            )
            hidden, (_, *stopped) = hidden_field.solve(
                believed,
                grid,
                weight,
                edges,
                fixed,
                valid=valid,
                tol=tol,
                max_iter=max_iter,
                name=None,
            )
            yield Part(tile.core, hidden[tile.kept], said[tile.kept], believed[tile.kept], *stopped)

    def _grid_of(self, part: Tensor) -> Grid:
        return Grid(tuple(part.shape[2:]), self.grid.periodic, self.grid.scales)

    def _base(self, tile: Tile) -> Tensor:
        return self.recipe.base(as_float(self.raw[tile.wide]).contiguous(), self.peak)

    def _view(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """The picture whose edges borders follow, and the features."""
        return self._only_view if len(self.tiles) == 1 else self._made_view(tile)

    def _made_view(self, tile: Tile) -> tuple[Tensor, Tensor]:
        base = self._base(tile)
        return base, self.recipe.features(base) if self.own is None else self.own[tile.wide].to(
            base
        )

    @lazy
    def _only_view(self) -> tuple[Tensor, Tensor]:
        return self._made_view(self.tiles[0])

    @lazy
    def _usual_edge(self) -> Tensor | None:
        """The mean of `edge_strength` over all tiles. One tile finds its own."""
        if len(self.tiles) == 1:
            return None
        sums = []
        for tile in self.tiles:
            base = self._base(tile)
            strength = hidden_field.edge_strength(base, self._grid_of(base))[tile.kept]
            sums.append(gaps.zeroed(strength, gaps.part(self.valid, tile.core)).sum())
        count = self.raw.shape[2:].numel() if self.valid is None else self.valid.sum()
        return torch.stack(sums).sum() / count

    @lazy
    def _distances(self) -> Tensor:
        return torch.cat(
            [coarse_distances((self.marks == value)[:, None]) for value in self.values], 1
        )

    def _nearness(self, tile: Tile) -> Tensor | float:
        """A prior that falls with a power of the distance from each class's marks."""
        if self.marks is None or self.locality == 0:
            return 1.0
        distances = enlarged(self._distances, self.grid.shape, tile.wide[1:]) + _NEAR
        return (distances.amin(1, keepdim=True) / distances) ** self.locality + _LEAST_BY_DISTANCE

    def _within(self, places: Tensor, core: tuple[Any, ...]) -> tuple[Tensor, list[Tensor]]:
        """Which flat `places` lie in `core`, and their indices there."""
        pairs = list(zip(torch.unravel_index(places, self.grid.shape), core[1:], strict=True))
        inside = torch.stack([(at >= part.start) & (at < part.stop) for at, part in pairs]).all(0)
        return inside, [at[inside] - part.start for at, part in pairs]

    def _picked(self, places: Tensor, parts: Iterator[tuple[tuple[Any, ...], Tensor]]) -> Tensor:
        """`(places, channels)` of a picture that comes as its cores."""
        found = None
        for core, values in parts:
            inside, index = self._within(places, core)
            found = values.new_empty(len(places), values.shape[1]) if found is None else found
            found[inside] = values.detach()[0].movedim(0, -1)[tuple(index)]
        assert found is not None
        return found
