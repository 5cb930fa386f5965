"""One picture of `classify`, which may be too large to see at once."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from gpuseg.backbones.backbone import Tokens
from gpuseg.core import gaps
from gpuseg.core.arrays import as_float
from gpuseg.core.lazy import lazy
from gpuseg.core.random import Draws
from gpuseg.methods.segsalsa import defaults, hidden_field, validation
from gpuseg.methods.segsalsa.features import Recipe, extras
from gpuseg.methods.segsalsa.lorsal import Fitted, Lorsal, train
from gpuseg.ops.distance import coarse_distances, enlarged
from gpuseg.ops.grid import Grid
from gpuseg.ops.tiles import Tile

T = TypeVar("T")

# The most marked pixels of a class to learn from. Neighbours in a stroke add little.
_SAMPLES = 300
_LOCALITY, _PROBES, _FULL_SIDE = 2.0, 4000, 300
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


@dataclass
class Sample:
    """A batch of one, with its own features and marks if it has any, and its class `values`.

    Learning fills in its `recipe`, and its `locality` if that is None.
    """

    raw: Tensor
    valid: Tensor | None
    peak: Tensor
    own: Tensor | None
    marks: Tensor | None
    values: Tensor
    recipe: Recipe
    grid: Grid
    tiles: list[Tile]
    locality: float | None
    tokens: Tokens | None
    _made: dict[str, Any] = field(default_factory=dict)

    def _examples(self, draws: Draws) -> tuple[Tensor, Tensor]:
        """The flat places of some marks, and their targets."""
        assert self.marks is not None
        marks, rows = self.marks.flatten(), []
        places = marks.nonzero()[:, 0]
        for value in self.values:
            marked = places[marks[places] == value]
            rows.append(marked[draws.spread(min(_SAMPLES, len(marked)), len(marked))])
        chosen = torch.cat(rows)
        targets = (marks[chosen, None] == self.values).to(self.peak)
        # Each class weighs the same, however much of it was marked.
        return chosen, targets * (len(targets) / len(self.values) / targets.sum(0))

    def adapt(self, seed: int) -> None:
        """Let the marks choose the locality, the features and the smoothing."""
        assert self.marks is not None
        numbers, draws = defaults.LEARNING, Draws(seed, self.peak)
        chosen, targets = self._examples(draws)
        compactness = self._compactness(chosen, targets, draws)
        usual = _LOCALITY * (1 if self.tokens is None else defaults.KNOWING_LOCALITY)
        self.locality = usual * compactness if self.locality is None else self.locality
        # Among scattered things a token holds many, and says nothing of any one.
        if self.tokens is not None and compactness > 0:
            mean, axes = self.tokens.axes(defaults.COMPONENTS)
            axes = axes * (defaults.TOKENS_SAY * compactness)
            self.recipe = self.recipe._replace(token_mean=mean, token_axes=axes)
        if self.own is not None or self.recipe.projection is not None:
            return
        # Wide features would learn where compact things lie, and not how they look.
        folds = None if compactness == 1 else validation.folds_of(self.marks[0], chosen)
        if folds is None:
            size = min(math.prod(self.grid.shape) ** (1 / len(self.grid.shape)) / _FULL_SIDE, 1)
            usual = hidden_field.GUIDED_WEIGHT
            weight = usual + compactness * max(size * numbers.compact_weight - usual, 0)
            self.recipe = self.recipe._replace(weight=self.peak.new_tensor([weight]))
            return
        index, places = torch.unravel_index(chosen, self.grid.shape), [chosen]
        for axis, sign in itertools.product(range(len(index)), (-1, 1)):
            step = sign * round(validation.REACH * self.grid.scales[axis])
            moved = (index[axis] + step).clamp(0, self.grid.shape[axis] - 1) - index[axis]
            places.append(chosen + moved * math.prod(self.grid.shape[axis + 1 :]))
        groups: list[Tensor] = []

        def bank(tile: Tile) -> Tensor:
            groups[:] = self._groups(tile, with_extras=True)
            return torch.cat(groups, 1)[tile.kept]

        points = self._at(torch.cat(places), bank).unflatten(0, (len(places), -1))
        parts = points.split([group.shape[1] for group in groups], 2)
        gains, is_thin = validation.choose(parts, targets, folds, numbers)
        self.recipe = self.recipe._replace(
            gains=None if gains is None else self.peak.new_tensor(gains),
            weight=self.peak.new_tensor([numbers.thin_weight]) if is_thin else None,
        )

    def _compactness(self, chosen: Tensor, targets: Tensor, draws: Draws) -> float:
        """1 where the nearest mark tells the same as the look does, and 0 among scattered things."""
        count, numbers = math.prod(self.grid.shape), defaults.LEARNING
        places = draws.spread(min(_PROBES, count), count)
        places = places if self.valid is None else gaps.ValidPlaces(self.valid)[places][0]
        points = self._at(torch.cat([chosen, places]), lambda tile: self._view(tile)[1][tile.kept])
        points = points if self.own is None else points / points.std(0).clamp(min=1e-12)
        look = validation.guess(points[: len(chosen)], targets, points[len(chosen) :], numbers)
        index, cells = torch.unravel_index(places, self.grid.shape), self._distances.shape[2:]
        index = tuple(
            x * few // many for x, few, many in zip(index, cells, self.grid.shape, strict=True)
        )
        distance, nearest = self._distances[0].movedim(0, -1)[index].min(1)
        near = distance <= distance.median()
        found = validation.agreement(look[near], nearest[near], len(self.values))
        return min(
            max((found - numbers.scattered) / max(numbers.compact - numbers.scattered, 1e-6), 0), 1
        )

    def learn(self, learner: Lorsal, seed: int, last: Iterator[Part] | None) -> Fitted:
        """Fit the marked pixels. In EM others join them, with their posterior in `last` as the target."""
        draws, count = Draws(seed, self.peak), math.prod(self.grid.shape)
        chosen, targets = self._examples(draws)
        if last is not None:
            others = draws.spread(min(max(4 * len(chosen), 1000), count), count)
            others = others if self.valid is None else gaps.ValidPlaces(self.valid)[others][0]
            posterior = self._picked(others, ((x.core, x.hidden * x.believed) for x in last))
            chosen = torch.cat([chosen, others])
            targets = torch.cat([targets, posterior / posterior.sum(1, keepdim=True)])
        points = self._at(chosen, lambda tile: self._view(tile)[1][tile.kept])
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
                self.recipe.weight if weight is None else weight,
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
        return self._kept(
            "base", lambda: self.recipe.base(as_float(self.raw[tile.wide]).contiguous(), self.peak)
        )

    def _view(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """The picture whose edges borders follow, and the features."""
        if self.own is not None:
            base = self._base(tile)
            is_whole = self.own.shape[2:] == self.grid.shape
            return base, self.own[tile.wide].to(base) if is_whole else self._enlarged(
                self.own, tile
            )
        gains = self.recipe.gains
        plain, *more = self._groups(tile, with_extras=gains is not None)
        if gains is not None:
            plain = torch.cat(
                [plain, *(x * gain for x, gain in zip(more, gains.to(plain), strict=True))], 1
            )
        mean, axes = self.recipe.token_mean, self.recipe.token_axes
        if self.tokens is not None and mean is not None and axes is not None:
            plain = torch.cat(
                [plain, self._enlarged(self.tokens.components(0, (mean, axes)), tile)], 1
            )
        return self._base(tile), plain

    def _enlarged(self, coarse: Tensor, tile: Tile) -> Tensor:
        return self._kept("coarse", lambda: enlarged(coarse, self.grid.shape, tile.wide[1:]))

    def _groups(self, tile: Tile, *, with_extras: bool) -> list[Tensor]:
        plain = self._kept("plain", lambda: self.recipe.features(self._base(tile)))
        if not with_extras:
            return [plain]
        return [plain, *self._kept("extras", lambda: extras(self._base(tile), self.grid))]

    def _kept(self, name: str, make: Callable[[], T]) -> T:
        """Made once, if there is one tile."""
        if len(self.tiles) > 1:
            return make()
        if name not in self._made:
            self._made[name] = make()
        return self._made[name]

    def _at(self, places: Tensor, core_of: Callable[[Tile], Tensor]) -> Tensor:
        holding = (x for x in self.tiles if self._within(places, x.core)[0].any())
        return self._picked(places, ((x.core, core_of(x)) for x in holding))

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
        if self.marks is None or not self.locality:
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
