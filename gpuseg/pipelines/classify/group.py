"""Pictures that `classify` does together, or one that may be too large to see at once."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from gpuseg.backbones.backbone import Tokens
from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import Array, as_float, per_sample_view
from gpuseg.methods.lorsal.classifier import Fitted, Lorsal, train
from gpuseg.methods.segsalsa import hidden_field
from gpuseg.methods.segsalsa.step import State
from gpuseg.ops import nodata, resize
from gpuseg.ops.distance import coarse_distances
from gpuseg.ops.grid import Grid
from gpuseg.ops.tiles import MOST_VALUES, Tile
from gpuseg.pipelines.classify import defaults, validation
from gpuseg.pipelines.classify.examples import Examples, Marked, table
from gpuseg.pipelines.classify.features import Recipe, extras
from gpuseg.pipelines.warm_start import Kept
from gpuseg.runtime.deterministic import median

T = TypeVar("T")

_LOCALITY, _PROBES, _FULL_SIDE = 2.0, 4000, 300
# Nearer than this share of the picture's side, marks count as equally near.
_NEAR = 0.01
# No class is ruled out, by its look or by its distance. The look has the wider range, so a clear
# one wins even beside another class's mark.
_LEAST_BY_LOOK, _LEAST_BY_DISTANCE = 0.005, 0.02


class Part(NamedTuple):
    """A tile's core: its hidden field, the classifier's probabilities, and those with the prior."""

    core: tuple[Any, ...]
    hidden: Tensor
    probabilities: Tensor
    weighted: Tensor
    converged: Tensor
    iterations: Tensor
    state: State | None


@dataclass
class Group:
    """A batch whose samples have the same class `values`, with their own features and marks if any.

    Learning fills in its `recipe`, and its `locality` if that is None.
    """

    raw: Tensor
    valid: Tensor | None
    peak: Tensor
    own: Tensor | None
    marks: Tensor | None
    marked: list[Marked]
    values: Tensor
    recipe: Recipe
    grid: Grid
    tiles: list[Tile]
    locality: Tensor | float | None
    tokens: Tokens | None
    # What depends on the picture alone, and the smoothing's state to go on from.
    kept: Kept
    last: State | None
    _coarse: Kept = field(default_factory=Kept)

    def adapt(self, seed: int) -> None:
        """Let each sample's marks choose its locality, its features and its smoothing."""
        numbers, examples = defaults.LEARNING, Examples(self.marked, seed)
        chosen = table([x.places for x in examples.chosen], self.values)
        targets = table(examples.targets, self.peak)
        compactness = self._compactness(chosen, targets, examples)
        shares = table([compactness], self.peak)[0]
        if self.locality is None and compactness.any():
            usual = _LOCALITY * (1 if self.tokens is None else defaults.KNOWING_LOCALITY)
            self.locality = per_sample_view(usual * shares, self.raw)
        # Among scattered things a token holds many, and says nothing of any one.
        if self.tokens is not None and compactness.any():
            mean, axes = self.tokens.axes(defaults.COMPONENTS)
            axes = axes * per_sample_view(defaults.TOKENS_SAY * shares, axes)
            self.recipe = self.recipe._replace(token_mean=mean, token_axes=axes)
        if self.own is not None or self.recipe.projection is not None:
            return

        size = min(math.prod(self.grid.shape) ** (1 / len(self.grid.shape)) / _FULL_SIDE, 1)
        usual = hidden_field.GUIDED_WEIGHT
        weights = usual + compactness * max(size * numbers.compact_weight - usual, 0)
        # Wide features would learn where compact things lie, and not how they look.
        folds = [
            None if share == 1 else validation.folds_of(marked, some, self.grid.shape)
            for share, marked, some in zip(compactness, self.marked, examples.chosen, strict=True)
        ]
        gains = np.zeros((len(folds), 2))
        if any(x is not None for x in folds):
            held = table(
                [np.full(1, -1) if x is None else x for x in folds], chosen, chosen.shape[1], -1
            )
            for index, choice in enumerate(self._validated(chosen, targets, held)):
                if folds[index] is not None:
                    gains[index] = choice.gains
                    weights[index] = numbers.thin_weight if choice.is_thin else usual
        self.recipe = self.recipe._replace(
            gains=table(list(gains), self.peak) if gains.any() else None,
            weight=table([weights], self.peak)[0],
        )

    def _validated(self, chosen: Tensor, targets: Tensor, folds: Tensor) -> list[validation.Choice]:
        index, places = torch.unravel_index(chosen, self.grid.shape), [chosen]
        for axis, sign in itertools.product(range(len(index)), (-1, 1)):
            step = sign * round(validation.REACH * self.grid.scales[axis])
            moved = (index[axis] + step).clamp(0, self.grid.shape[axis] - 1) - index[axis]
            places.append(chosen + moved * math.prod(self.grid.shape[axis + 1 :]))
        groups: list[Tensor] = []

        def bank(tile: Tile) -> Tensor:
            groups[:] = self._groups(tile, with_extras=True)
            return torch.cat(groups, 1)[tile.kept]

        points = self._at(torch.cat(places, 1), bank).unflatten(1, (len(places), -1))
        parts = points.split([group.shape[1] for group in groups], 3)
        return validation.choose(parts, targets, folds, defaults.LEARNING)

    def _compactness(self, chosen: Tensor, targets: Tensor, examples: Examples) -> Array:
        """1 where the nearest mark tells the same as the look does, and 0 among scattered things."""
        numbers, count = defaults.LEARNING, chosen.shape[1]
        places = table(examples.others([_PROBES] * len(chosen), math.prod(self.grid.shape)), chosen)
        places = places if self.valid is None else nodata.ValidPlaces(self.valid)[places]
        points = self._at(torch.cat([chosen, places], 1), lambda x: self._view(x)[1][x.kept])
        if self.own is not None:
            points = points / points[:, count:].std(1, keepdim=True, correction=0).clamp(min=1e-12)
        look = validation.guess(points[:, :count], targets, points[:, count:], numbers)
        index, cells = torch.unravel_index(places, self.grid.shape), self._distances.shape[2:]
        index = tuple(
            x * few // many for x, few, many in zip(index, cells, self.grid.shape, strict=True)
        )
        samples = torch.arange(len(chosen), device=chosen.device)[:, None]
        distance, nearest = self._distances.movedim(1, -1)[samples, *index].min(2)
        is_near = distance <= median(distance, 1, keepdim=True)
        found = [
            validation.agreement(first[near > 0], second[near > 0], len(self.values))
            for first, second, near in torch.stack([look, nearest, is_near], 1).cpu().numpy()
        ]
        span = max(numbers.compact - numbers.scattered, 1e-6)
        return ((np.array(found) - numbers.scattered) / span).clip(0, 1)

    def learn(self, learner: Lorsal, seed: int, last: Iterator[Part] | None) -> Fitted:
        """Fit the marked pixels. In EM others join them, with their posterior in `last` as the target."""
        examples = Examples(self.marked, seed)
        rows = [x.places for x in examples.chosen]
        if last is None:
            places, targets = table(rows, self.values), table(examples.targets, self.peak)
        else:
            others = examples.others(
                [max(4 * len(x), 1000) for x in rows], math.prod(self.grid.shape)
            )
            pairs = list(zip(rows, others, strict=True))
            places = table([np.concatenate(pair) for pair in pairs], self.values)
            is_other = table([np.repeat([0, 1], [len(a), len(b)]) for a, b in pairs], places) > 0
            if self.valid is not None:
                places = nodata.ValidPlaces(self.valid)[places].where(is_other, places)
            posterior = self._picked(places, ((x.core, x.hidden * x.weighted) for x in last))
            targets = (posterior / posterior.sum(2, keepdim=True)).where(
                is_other[..., None], table(examples.targets, self.peak, places.shape[1])
            )
        points = self._at(places, lambda tile: self._view(tile)[1][tile.kept])
        return train(learner, points, targets, "the classifier")[0]

    def solve(
        self, fitted: Fitted, weight: Tensor | None, tol: float, max_iter: int
    ) -> Iterator[Part]:
        if weight is None and self.recipe.weight is not None:
            weight = self.recipe.weight.expand(len(self.raw))
        for tile in self.tiles:
            base, features = self._view(tile)
            grid = self._grid_of(base)
            probabilities = fitted.probabilities(features.flatten(2).mT).mT.unflatten(2, grid.shape)
            weighted = (probabilities + _LEAST_BY_LOOK) * self._nearness(tile)
            weighted = (weighted / weighted.sum(1, keepdim=True)).contiguous()
            fixed = None
            if self.marks is not None:
                fixed = hidden_field.class_numbers(self.marks[tile.wide], self.values)
            valid = nodata.part(self.valid, tile.wide)
            edges = self._kept("edges", partial(self._edges, base, valid))
            hidden, outcome = hidden_field.solve(
                weighted,
                grid,
                weight,
                edges,
                fixed,
                valid=valid,
                last=self.last,
                tol=tol,
                max_iter=max_iter,
                name=None,
            )
            planes = hidden[tile.kept], probabilities[tile.kept], weighted[tile.kept]
            state = outcome.state if len(self.tiles) == 1 else None
            yield Part(tile.core, *planes, *outcome[1:], state)

    def _edges(self, base: Tensor, valid: Tensor | None) -> Tensor:
        return hidden_field.edge_weights(
            base, self._grid_of(base), hidden_field.SENSITIVITY, self._usual_edge, valid=valid
        )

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
            pairs = zip(more, gains.to(plain).unbind(1), strict=True)
            plain = torch.cat([plain, *(x * per_sample_view(gain, x) for x, gain in pairs)], 1)
        mean, axes = self.recipe.token_mean, self.recipe.token_axes
        if self.tokens is not None and mean is not None and axes is not None:
            plain = torch.cat(
                [plain, self._enlarged(self.tokens.components(0, (mean, axes)), tile)], 1
            )
        return self._base(tile), plain

    def _enlarged(self, coarse: Tensor, tile: Tile) -> Tensor:
        return self._kept(
            "coarse", lambda: resize.linear_window(coarse, self.grid.shape, tile.wide[1:])
        )

    def _groups(self, tile: Tile, *, with_extras: bool) -> list[Tensor]:
        plain = self._kept("plain", lambda: self.recipe.features(self._base(tile)))
        if not with_extras:
            return [plain]
        return [plain, *self._kept("extras", lambda: extras(self._base(tile), self.grid))]

    def _kept(self, name: str, make: Callable[[], T]) -> T:
        """Made once, if there is one tile. The enlarged features depend on more than the picture."""
        kept = self._coarse if name == "coarse" else self.kept
        return make() if len(self.tiles) > 1 else kept(name, make)

    def _at(self, places: Tensor, core_of: Callable[[Tile], Tensor]) -> Tensor:
        is_whole = len(self.tiles) == 1
        holding = (x for x in self.tiles if is_whole or self._within(places, x.core)[0].any())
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
            sums.append(nodata.zeroed(strength, nodata.part(self.valid, tile.core)).sum())
        count = self.raw.shape[2:].numel() if self.valid is None else self.valid.sum()
        return torch.stack(sums).sum() / count

    @lazy
    def _distances(self) -> Tensor:
        assert self.marks is not None
        # A few classes at a time, so that a huge picture is not held many times over.
        runs = self.values.split(max(1, MOST_VALUES // self.marks.numel()))
        masks = (self.marks[:, None] == x.view(-1, *[1] * len(self.grid.shape)) for x in runs)
        return torch.cat([coarse_distances(mask) for mask in masks], 1)

    def _nearness(self, tile: Tile) -> Tensor | float:
        """A prior that falls with a power of the distance from each class's marks."""
        if self.locality is None or (isinstance(self.locality, int | float) and not self.locality):
            return 1.0
        distances = resize.linear_window(self._distances, self.grid.shape, tile.wide[1:]) + _NEAR
        return (distances.amin(1, keepdim=True) / distances) ** self.locality + _LEAST_BY_DISTANCE

    def _within(self, places: Tensor, core: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        """Which flat `places` lie in `core`, and their flat places there, which for the others are 0."""
        inside, local = torch.ones_like(places, dtype=torch.bool), torch.zeros_like(places)
        for at, part in zip(torch.unravel_index(places, self.grid.shape), core[1:], strict=True):
            inside &= (at >= part.start) & (at < part.stop)
            local = local * (part.stop - part.start) + at - part.start
        return inside, local * inside

    def _picked(self, places: Tensor, parts: Iterator[tuple[tuple[Any, ...], Tensor]]) -> Tensor:
        """`(B, places, channels)` of pictures that come as their cores."""
        found = None
        for core, values in parts:
            inside, local = (None, places) if len(self.tiles) == 1 else self._within(places, core)
            here = values.detach().flatten(2).take_along_dim(local[:, None], 2).mT
            found = (
                here if found is None or inside is None else here.where(inside[..., None], found)
            )
        assert found is not None
        return found.contiguous()
