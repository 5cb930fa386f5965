"""From the caller's picture or signal to the blocks and bases of two layers, and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.arrays import tensor_and_mask
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.methods.decomposition import bases, blocks
from gpuseg.methods.decomposition.masked import LayerModel, State
from gpuseg.ops import nodata
from gpuseg.pipelines.text import defaults


class Signal(NamedTuple):
    """The input. A one-dimensional one is a picture of one row."""

    picture: Scaled
    is_line: bool

    @classmethod
    def of(cls, signal: ImageLike) -> "Signal":
        if getattr(signal, "ndim", None) != 1:
            return cls(as_scaled("signal", signal, guess="flaws"), is_line=False)
        line, missing = tensor_and_mask("signal", signal)
        row = Raster(line[None], valid=None if missing is None else ~missing[None])
        return cls(as_scaled("signal", row, guess="nothing"), is_line=True)

    @property
    def usual(self) -> defaults.Decomposition:
        """The values of the options that are None."""
        return defaults.FOR_SIGNALS if self.is_line else defaults.FOR_PICTURES


class LayerBasis(NamedTuple):
    """A layer's basis as it was given, and its atoms `(atoms, h, w)` if they are the caller's own."""

    basis: bases.Basis
    own_atoms: Tensor | None

    @classmethod
    def of(cls, name: str, basis: bases.Basis) -> "LayerBasis":
        return cls(basis, bases.given_atoms(name, basis))

    def count(self, usual: int) -> int:
        """How many atoms to use if the caller has not chosen."""
        return usual if self.own_atoms is None else len(self.own_atoms)


class Blocks(NamedTuple):
    """The signal in grey levels plus `offset`.

    `tiles` is `(B, rows, columns, C, h, w)`, and `values` is the same as `(N, C, h, w)`.
    """

    tiles: Tensor
    values: Tensor
    offset: Tensor | float

    def by_sample(self, per_block: Tensor) -> Tensor:
        """`(N,)` as `(B, blocks)`."""
        return per_block.view(-1, self.tiles.shape[1] * self.tiles.shape[2])


class Layers(NamedTuple):
    """The two layers and the soft mask, in the caller's layout and units."""

    components: Tensor
    coverage: Tensor


def cut_into_blocks(signal: Signal, under: LayerBasis, over: LayerBasis, block: int) -> Blocks:
    """Blocks have the shape of the caller's own atoms, if there are any."""
    picture = signal.picture
    own_atoms = [layer.own_atoms for layer in (under, over) if layer.own_atoms is not None]
    shape = _block_shape(signal, own_atoms, block)
    # Own atoms need not span the constant, so for them 0 stays 0.
    offset = 255 * picture.black / picture.span if own_atoms else 0.0
    tiles = blocks.tiles(blocks.padded(picture.data * 255 + offset, shape), shape)
    return Blocks(tiles, tiles.flatten(0, 2).contiguous(), offset)


def _block_shape(signal: Signal, own_atoms: list[Tensor], block: int) -> tuple[int, int]:
    height, width = signal.picture.data.shape[2:]
    required = {(atoms.shape[1], atoms.shape[2]) for atoms in own_atoms}
    if signal.is_line:
        required.add((1, width))
    if len(required) > 1:
        raise InputError(
            f"the bases' atoms must have one size, a signal's own; got {sorted(required)}"
        )
    side = checks.integer("block", block, least=2)
    if required:
        return required.pop()
    return min(side, height), min(side, width)


def layer_model(layer: LayerBasis, atoms: int, keep: int, cut: Blocks) -> LayerModel:
    """The first `atoms` of the basis on these blocks."""
    height, width = cut.values.shape[2:]
    return LayerModel(bases.rows(layer.basis, atoms, (height, width), cut.values), keep)


def join_blocks(state: State, cut: Blocks, signal: Signal) -> Layers:
    """The inverse of `cut_into_blocks`, for a solution."""
    picture = signal.picture
    layout = picture.layout
    height, width = picture.data.shape[2:]

    def joined(parts: Tensor) -> Tensor:
        return blocks.untiled(parts.unflatten(0, cut.tiles.shape[:3]))[..., :height, :width]

    def in_units(layer: Tensor) -> Tensor:
        return layout.picture(picture.in_units((joined(layer) - cut.offset) / 255))

    batch_axes = len(layout.lead) or int(layout.batched)
    components = torch.stack([in_units(state.under), in_units(state.over)], batch_axes)
    coverage = layout.samples(nodata.zeroed(joined(state.mask), picture.valid)[:, 0])
    if signal.is_line:
        return Layers(components[:, 0], coverage[0])
    return Layers(components, coverage)
