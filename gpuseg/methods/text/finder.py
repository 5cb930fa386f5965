"""The presets of `foreground`, on a whole picture or on some tiles of it."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypeAlias, get_args

import torch
from torch import Tensor

from gpuseg.core import checks, gaps
from gpuseg.core.errors import InputError
from gpuseg.core.inputs import Scaled
from gpuseg.methods.text import bases, documents, quadtree, screens
from gpuseg.methods.text.fits import Method
from gpuseg.ops.morphology import dilated
from gpuseg.ops.tiles import Tile, tiling

Preset: TypeAlias = Literal["screen", "document", "thesis"]
Ink: TypeAlias = Literal["auto", "dark", "light"]


class Found(NamedTuple):
    """The fields of a `ForegroundResult`, for a batch."""

    mask: Tensor
    background: Tensor
    converged: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class Finder:
    """The checked options of `foreground`."""

    preset: Preset
    fitting: quadtree.Fitting
    stroke: int
    ink: Ink
    tile: int | None

    @classmethod
    def of(
        cls, *, preset: Preset, method: Method | None, basis: bases.Basis, atoms: int | None,
        block: int | None, threshold: float, stroke: int, ink: Ink, tile: int | None, seed: int,
        tol: float, max_iter: int,
    ) -> Self:  # fmt: skip
        checks.stopping(tol, max_iter)
        checks.choice("preset", preset, get_args(Preset))
        checks.choice("method", method, (None, *get_args(Method)))
        checks.choice("ink", ink, get_args(Ink))
        method = method or ("sparse" if preset == "thesis" else "lad")
        usual, side = (3, 96) if preset == "document" else (10, 64)
        if (own := bases.given_atoms("basis", basis)) is not None:
            if own.shape[1] != own.shape[2]:
                raise InputError(
                    f"basis must have square atoms (atoms, n, n); got {tuple(own.shape)}"
                )
            usual, side = own.shape[:2]
        block = checks.integer("block", side if block is None else block, least=2)
        fitting = quadtree.Fitting(
            method=method,
            basis=basis,
            atoms=checks.integer("atoms", usual if atoms is None else atoms),
            block=block,
            threshold=255 * checks.number("threshold", threshold, most=1),
            samples=block if preset == "thesis" or method == "sparse" or own is not None else 16,
            seed=seed,
            tol=tol,
            max_iter=max_iter,
        )
        return cls(preset, fitting, checks.integer("stroke", stroke), ink, tile)

    @property
    def unit(self) -> int:
        """A tile that starts on a multiple of this has the blocks and cells of the whole picture."""
        return math.lcm(self.fitting.block, screens.CELL)

    @property
    def margin(self) -> int:
        """How far round a tile must be seen."""
        return self.unit * math.ceil(max(self.fitting.block, 2 * self.stroke) / self.unit)

    def run(self, picture: Scaled) -> Found:
        batch, channels, *shape = picture.raw.shape
        tiles = tiling(shape, channels, self.tile, self.margin, multiple=self.unit)
        if len(tiles) == 1:
            return self._part(picture, picture.data, picture.valid, None)
        mask = picture.low.new_empty(batch, *shape, dtype=torch.bool)
        return self.fill(picture, tiles, mask, picture.low.new_empty(picture.raw.shape))

    def fill(self, picture: Scaled, tiles: list[Tile], mask: Tensor, background: Tensor) -> Found:
        """Solve `tiles` into `mask` and `background`."""
        converged = mask.new_ones(len(mask))
        iterations = torch.zeros_like(converged, dtype=torch.int64)
        page = self._page(picture, tiles) if self.preset == "document" and tiles else None
        for tile in tiles:
            found = self._part(
                picture, picture.part(tile.wide), gaps.part(picture.valid, tile.wide), page
            )
            mask[tile.core], background[tile.core] = (
                found.mask[tile.kept],
                found.background[tile.kept],
            )
            converged, iterations = (
                converged & found.converged,
                iterations.maximum(found.iterations),
            )
        return Found(mask, background, converged, iterations)

    def _page(self, picture: Scaled, tiles: list[Tile]) -> documents.Page:
        """One set of thresholds for all tiles."""
        samples, known = [], []
        for tile in tiles:
            levels = picture.part(tile.wide) * 255
            paper = documents.paper_model(levels, self.fitting).background
            samples.append(documents.tones(levels[tile.kept], paper[tile.kept], 4))
            if picture.valid is not None:
                known.append(picture.valid[tile.core][..., ::4, ::4].flatten(1))
        valid = torch.cat(known, 1) if known else None
        return documents.Page.of(gaps.only_valid(torch.cat(samples, 2), valid), self.ink)

    def _part(
        self, picture: Scaled, data: Tensor, valid: Tensor | None, page: documents.Page | None
    ) -> Found:
        levels, limit = data * 255, self.fitting.threshold
        if self.preset == "document":
            model = documents.paper_model(levels, self.fitting)
            if page is None:
                known = None if valid is None else valid[..., ::2, ::2]
                tones = gaps.only_valid(documents.tones(levels, model.background, 2), known)
                page = documents.Page.of(tones, self.ink)
            mask = documents.ink(levels, model.background, page)
            behind = documents.local_paper(levels, model.background, dilated(mask, 1))
        elif self.preset == "screen":
            model = quadtree.smooth_model(levels, self.fitting, antialiased=True)
            mask, behind = screens.screen_text(
                levels, model.background, round(limit, 3), self.stroke
            )
        else:
            model = quadtree.smooth_model(levels, self.fitting, antialiased=False)
            behind = model.background
            mask = (quadtree.luma_and_chroma(levels - behind)[:, None] >= limit) & ~model.plain
        mask = gaps.zeroed(mask, valid)
        background = torch.where(dilated(mask, 1), behind.clamp(0, 255) / 255, data)
        return Found(mask[:, 0], picture.in_units(background), model.converged, model.iterations)
