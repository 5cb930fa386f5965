"""The features and edges of pictures: computed once if there is one tile, and else on demand."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpuseg.backbones.backbone import PrincipalAxes
from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import as_float, per_sample_view
from gpuseg.methods.segsalsa.defaults import SENSITIVITY
from gpuseg.methods.segsalsa.guide import edge_strength, edge_weights
from gpuseg.ops import nodata, resize
from gpuseg.ops.grid import Grid
from gpuseg.ops.tiles import Tile
from gpuseg.pipelines.classify import filter_bank
from gpuseg.pipelines.classify.features import Recipe
from gpuseg.pipelines.classify.pictures import Pictures


@dataclass(frozen=True, eq=False)
class Responses:
    """The filters' responses on one tile. No scribble affects them, so a warm start holds them."""

    guide: Tensor
    valid: Tensor | None
    grid: Grid

    @classmethod
    def of(cls, pictures: Pictures, recipe: Recipe, tile: Tile) -> "Responses":
        guide = recipe.guide(as_float(pictures.raw[tile.wide]).contiguous(), pictures.value_scale)
        grid = Grid(tuple(guide.shape[2:]), pictures.grid.periodic, pictures.grid.scales)
        return cls(guide, nodata.part(pictures.valid, tile.wide), grid)

    @lazy
    def color_and_texture(self) -> Tensor:
        return filter_bank.color_and_texture(self.guide)

    @lazy
    def shape_and_context(self) -> tuple[Tensor, Tensor]:
        return filter_bank.shape(self.guide, self.grid), filter_bank.context(self.guide, self.grid)

    @lazy
    def edge_weights(self) -> Tensor:
        return self.edge_weights_against(None)

    def edge_weights_against(self, mean_strength: Tensor | None) -> Tensor:
        """With edges measured against a given mean strength, or else against this tile's own."""
        return edge_weights(self.guide, self.grid, SENSITIVITY, mean_strength, valid=self.valid)


@dataclass(frozen=True, eq=False)
class Extractor:
    """Gives the features that `recipe` asks for. Maps of a tile include its margin.

    Attributes:
        whole: The responses of pictures that are one tile. Those of several tiles would not fit.
    """

    pictures: Pictures
    recipe: Recipe
    whole: Responses | None

    @classmethod
    def of(
        cls, pictures: Pictures, recipe: Recipe, earlier: Responses | None = None
    ) -> "Extractor":
        """`earlier` are the responses that an earlier call found for the same pictures."""
        if earlier is not None or pictures.is_tiled:
            return cls(pictures, recipe, earlier)
        return cls(pictures, recipe, Responses.of(pictures, recipe, pictures.tiles[0]))

    def with_recipe(self, recipe: Recipe) -> "Extractor":
        """For a recipe that has the same `guide`, so that the responses still hold."""
        return self if recipe is self.recipe else replace(self, recipe=recipe)

    def features(self, tile: Tile) -> Tensor:
        """`(B, F, *space)`."""
        return self._computed_features(tile) if self.pictures.is_tiled else self._whole_features

    def features_at(self, places: Tensor) -> Tensor:
        """`(B, N, F)` at `places` `(B, N)`."""
        return self.pictures.evaluate_at(
            places, lambda tile: self.features(tile)[tile.core_in_wide]
        )

    def feature_groups(self, tile: Tile) -> tuple[Tensor, Tensor, Tensor]:
        """Colour and texture, shape, and context, before any gains."""
        basic = self._responses(tile).color_and_texture
        shape, context = self._responses(tile).shape_and_context
        return basic, shape, context

    def edge_weights(self, tile: Tile) -> Tensor:
        """What a border costs at each pixel."""
        if self.whole is not None:
            return self.whole.edge_weights
        return self._responses(tile).edge_weights_against(self._mean_edge_strength)

    def _responses(self, tile: Tile) -> Responses:
        return self.whole or Responses.of(self.pictures, self.recipe, tile)

    @lazy
    def _whole_features(self) -> Tensor:
        return self._computed_features(self.pictures.tiles[0])

    def _computed_features(self, tile: Tile) -> Tensor:
        own = self.pictures.own_features
        if own is None:
            return self._with_tokens(self._filtered(tile), tile)
        if own.shape[2:] == self.pictures.grid.shape:
            return own[tile.wide].to(self.pictures.like)
        return self._upsampled(own, tile)

    def _filtered(self, tile: Tile) -> Tensor:
        if self.recipe.gains is None:
            return self._responses(tile).color_and_texture
        basic, shape, context = self.feature_groups(tile)
        shape_gain, context_gain = self.recipe.gains.to(basic).unbind(1)
        shape = shape * per_sample_view(shape_gain, shape)
        context = context * per_sample_view(context_gain, context)
        return torch.cat([basic, shape, context], 1)

    def _with_tokens(self, features: Tensor, tile: Tile) -> Tensor:
        if self.recipe.token_axes is None:
            return features
        return torch.cat([features, self.token_features(tile)], 1)

    def token_features(self, tile: Tile) -> Tensor:
        """A backbone's leading components. Without one, there are no channels."""
        tokens, recipe = self.pictures.tokens, self.recipe
        if tokens is None or recipe.token_mean is None or recipe.token_axes is None:
            return self.pictures.raw[tile.wide][:, :0].to(self.pictures.like)
        components = tokens.projected(PrincipalAxes(recipe.token_mean, recipe.token_axes))
        return self._upsampled(components, tile)

    def _upsampled(self, coarse: Tensor, tile: Tile) -> Tensor:
        return resize.linear_window(coarse, self.pictures.grid.shape, tile.wide[1:])

    @lazy
    def _mean_edge_strength(self) -> Tensor:
        """Over all tiles, so that they agree on what an edge is."""
        pictures = self.pictures
        sums = []
        for tile in pictures.tiles:
            responses = self._responses(tile)
            strength = edge_strength(responses.guide, responses.grid)[tile.core_in_wide]
            sums.append(nodata.zeroed(strength, nodata.part(pictures.valid, tile.core)).sum())
        count = pictures.pixel_count if pictures.valid is None else pictures.valid.sum()
        return torch.stack(sums).sum() / count
