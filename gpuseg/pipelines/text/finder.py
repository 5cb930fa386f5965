"""The presets of `foreground`, on a whole picture or on some tiles of it."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self, TypeAlias, get_args

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.inputs import Scaled
from gpuseg.methods.decomposition import bases, quadtree
from gpuseg.methods.decomposition.fits import Method
from gpuseg.ops import nodata
from gpuseg.ops.morphology import dilated
from gpuseg.ops.tiles import Tile, tiling
from gpuseg.pipelines.text import defaults, documents, screens

Preset: TypeAlias = Literal["screen", "document", "thesis"]
Ink: TypeAlias = Literal["auto", "dark", "light"]

# What holds for a whole picture: a scan's `Page` for each sample, or a screen's `spoilage`.
Survey: TypeAlias = list[documents.Page] | Tensor | None

_THRESHOLD = 10.0
# A larger picture is surveyed on this many bands of its rows.
_SURVEYED, _BANDS = 1 << 22, 6


def _is_dct(basis: bases.Basis) -> bool:
    return isinstance(basis, str) and basis == "dct"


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
    # Whether the caller has set the threshold, and has chosen the model of the background.
    has_threshold: bool
    has_model: bool

    @classmethod
    def of(
        cls, *, preset: Preset, method: Method | None, basis: bases.Basis, atoms: int | None,
        block: int | None, threshold: float | None, stroke: int, ink: Ink, tile: int | None, seed: int,
        tol: float, max_iter: int,
    ) -> Self:  # fmt: skip
        checks.stopping(tol, max_iter)
        checks.choice("preset", preset, get_args(Preset))
        checks.choice("method", method, (None, *get_args(Method)))
        checks.choice("ink", ink, get_args(Ink))
        has_model = any(x is not None for x in (method, atoms, block)) or not _is_dct(basis)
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
            threshold=_THRESHOLD
            if threshold is None
            else 255 * checks.number("threshold", threshold, most=1),
            samples=block if preset == "thesis" or method == "sparse" or own is not None else 16,
            seed=seed,
            tol=tol,
            max_iter=max_iter,
        )
        return cls(
            preset,
            fitting,
            checks.integer("stroke", stroke),
            ink,
            tile,
            threshold is not None,
            has_model,
        )

    @property
    def unit(self) -> int:
        """A tile that starts on a multiple of this has the blocks and cells of the whole picture."""
        return math.lcm(self.fitting.block, screens.CELL)

    @property
    def margin(self) -> int:
        """How far round a tile must be seen."""
        return self.unit * math.ceil(max(self.fitting.block, 2 * self.stroke) / self.unit)

    def run(self, picture: Scaled, survey: Survey = None) -> Found:
        batch, channels, *shape = picture.raw.shape
        tiles = tiling(shape, channels, self.tile, self.margin, multiple=self.unit)
        survey = self.survey(picture) if survey is None else survey
        if len(tiles) == 1:
            return self._part(picture, picture.data, picture.valid, survey)
        mask = picture.low.new_empty(batch, *shape, dtype=torch.bool)
        return self.fill(picture, tiles, mask, picture.low.new_empty(picture.raw.shape), survey)

    def fill(
        self, picture: Scaled, tiles: list[Tile], mask: Tensor, background: Tensor, survey: Survey
    ) -> Found:
        """Solve `tiles` into `mask` and `background`."""
        converged = mask.new_ones(len(mask))
        iterations = torch.zeros_like(converged, dtype=torch.int64)
        for tile in tiles:
            found = self._part(
                picture, picture.part(tile.wide), nodata.part(picture.valid, tile.wide), survey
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

    def survey(self, picture: Scaled) -> Survey:
        if self.preset == "thesis":
            return None
        height, width = picture.raw.shape[2:]
        rows: Any = slice(None)
        if (band := max(_SURVEYED // (_BANDS * width), self.unit)) * _BANDS < height:
            steps = torch.arange(_BANDS * band, device=picture.raw.device)
            rows = steps + (height // _BANDS - band) * (2 * (steps // band) + 1) // 2
        index = ..., rows, slice(None)
        levels, valid = picture.part(index).detach() * 255, nodata.part(picture.valid, index)
        if self.preset == "screen":
            return screens.spoilage(levels)
        return [
            documents.Page.of(levels[at, None], nodata.part(valid, (at, None)), self.ink)
            for at in range(len(levels))
        ]

    def _part(self, picture: Scaled, data: Tensor, valid: Tensor | None, survey: Survey) -> Found:
        levels, limit = data * 255, self.fitting.threshold
        if isinstance(survey, list):
            model = documents.paper_model(levels, self.fitting)
            mask = torch.zeros_like(levels[:, :1], dtype=torch.bool)
            for at, page in enumerate(survey):
                paper = model.background[at, None] if self.has_model else None
                mask[at, None] = documents.ink(levels[at, None], paper, page)
            behind = documents.local_paper(levels, model.background, dilated(mask, 1))
        elif survey is not None:
            numbers = defaults.SPOILT
            share = torch.where(survey > 0, numbers.chroma, 1).to(levels)
            levels = screens.with_chroma(levels, share)
            model = quadtree.smooth_model(levels, self.fitting, antialiased=True)
            least = round(limit, 3) + survey * (0 if self.has_threshold else numbers.threshold)
            mask, behind = screens.screen_text(
                levels, model.background, least, self.stroke, survey > 0, numbers
            )
            behind = screens.with_chroma(behind, 1 / share)
        else:
            model = quadtree.smooth_model(levels, self.fitting, antialiased=False)
            behind = model.background
            mask = (quadtree.luma_and_chroma(levels - behind)[:, None] >= limit) & ~model.plain
        mask = nodata.zeroed(mask, valid)
        background = torch.where(dilated(mask, 1), behind.clamp(0, 255) / 255, data)
        return Found(mask[:, 0], picture.in_units(background), model.converged, model.iterations)
