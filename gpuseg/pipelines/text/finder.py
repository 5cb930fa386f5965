"""Runs a preset of `foreground` on a whole picture, or on some tiles of it."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.image.inputs import Scaled
from gpuseg.ops import nodata
from gpuseg.ops.morphology import dilated
from gpuseg.ops.tiles import Tile, tiling
from gpuseg.pipelines.text import compression, defaults, presets, scans
from gpuseg.pipelines.text.options import Options
from gpuseg.pipelines.text.page import Page, measure_page


class ScreenStatistics(NamedTuple):
    """The `compression_loss` of each sample."""

    loss: Tensor


class DocumentStatistics(NamedTuple):
    """The `Page` of each sample."""

    pages: list[Page]


# What holds for a whole picture, so that its tiles agree. The published method needs none.
Statistics: TypeAlias = ScreenStatistics | DocumentStatistics | None


class Found(NamedTuple):
    """The fields of a `ForegroundResult`, for a batch."""

    mask: Tensor
    background: Tensor
    converged: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class Finder:
    """Finds text with one set of options."""

    options: Options

    @property
    def unit(self) -> int:
        """A tile that starts on a multiple of this has the blocks and cells of the whole picture."""
        return math.lcm(self.options.fitting.block, defaults.CELL)

    @property
    def margin(self) -> int:
        """How far round a tile must be seen."""
        reach = max(self.options.fitting.block, defaults.BAR_STROKES * self.options.stroke)
        return self.unit * math.ceil(reach / self.unit)

    def for_each_sample(self, picture: Scaled) -> list["Finder"]:
        """With the preset that suits it, if the caller has left that open and values may be read."""
        for_scans = self.options.for_scans
        if for_scans is None or not checks.readable(picture.raw):
            return [self] * len(picture.raw)
        levels, _ = self._sampled(picture)
        is_scan = [scans.is_scan(sample[None]) for sample in levels]
        scans.note_scans(is_scan)
        return [Finder(for_scans) if found else self for found in is_scan]

    def measure(self, picture: Scaled) -> Statistics:
        """The statistics of the whole picture that the preset needs."""
        if self.options.preset == "thesis":
            return None
        levels, valid = self._sampled(picture)
        if self.options.preset == "screen":
            return ScreenStatistics(compression.compression_loss(levels))
        is_whole = levels.shape == picture.raw.shape
        pages = [
            measure_page(
                levels[sample, None],
                nodata.part(valid, (sample, None)),
                self.options.ink,
                is_whole=is_whole,
            )
            for sample in range(len(levels))
        ]
        return DocumentStatistics(pages)

    def find(self, picture: Scaled, statistics: Statistics) -> Found:
        """In the whole picture, tile by tile if it is large."""
        batch, channels, *shape = picture.raw.shape
        tiles = tiling(shape, channels, self.options.tile, self.margin, multiple=self.unit)
        if len(tiles) == 1:
            return self._part(picture, picture.data, picture.valid, statistics)
        mask = picture.low.new_empty(batch, *shape, dtype=torch.bool)
        background = picture.low.new_empty(picture.raw.shape)
        return self.fill(picture, tiles, mask, background, statistics)

    def fill(
        self,
        picture: Scaled,
        tiles: list[Tile],
        mask: Tensor,
        background: Tensor,
        statistics: Statistics,
    ) -> Found:
        """Solve `tiles` into `mask` and `background`."""
        converged = mask.new_ones(len(mask))
        iterations = torch.zeros_like(converged, dtype=torch.int64)
        for tile in tiles:
            valid = nodata.part(picture.valid, tile.wide)
            found = self._part(picture, picture.part(tile.wide), valid, statistics)
            mask[tile.core] = found.mask[tile.core_in_wide]
            background[tile.core] = found.background[tile.core_in_wide]
            converged = converged & found.converged
            iterations = iterations.maximum(found.iterations)
        return Found(mask, background, converged, iterations)

    def _sampled(self, picture: Scaled) -> tuple[Tensor, Tensor | None]:
        """The grey levels that statistics are taken from, and which of them are valid."""
        index = (..., self._sampled_rows(picture), slice(None))
        return picture.part(index).detach() * 255, nodata.part(picture.valid, index)

    def _sampled_rows(self, picture: Scaled) -> slice | Tensor:
        """All rows, or of a large picture some evenly spaced bands."""
        height, width = picture.raw.shape[2:]
        bands = defaults.STATISTICS_BANDS
        band_height = max(defaults.STATISTICS_PIXELS // (bands * width), self.unit)
        if bands * band_height >= height:
            return slice(None)
        rows = torch.arange(bands * band_height, device=picture.raw.device)
        skipped_per_band = height // bands - band_height
        return rows + skipped_per_band * (2 * (rows // band_height) + 1) // 2

    def _part(
        self, picture: Scaled, data: Tensor, valid: Tensor | None, statistics: Statistics
    ) -> Found:
        """Separate `data`, which is some of the picture, and fill in the text."""
        mask, behind, model = self._separate(data * 255, statistics)
        mask = nodata.zeroed(mask, valid)
        background = torch.where(dilated(mask, 1), behind.clamp(0, 255) / 255, data)
        return Found(mask[:, 0], picture.in_units(background), model.converged, model.iterations)

    def _separate(self, levels: Tensor, statistics: Statistics) -> presets.Separation:
        if isinstance(statistics, ScreenStatistics):
            return presets.separate_screen(levels, statistics.loss, self.options)
        if isinstance(statistics, DocumentStatistics):
            return presets.separate_document(levels, statistics.pages, self.options)
        return presets.separate_as_published(levels, self.options)


def find_text(picture: Scaled, options: Options) -> Found:
    """In a whole batch. Its screens are solved together, and so are its scans."""
    finders = Finder(options).for_each_sample(picture) or [Finder(options)]
    groups: dict[str, list[int]] = {}
    for index, finder in enumerate(finders):
        groups.setdefault(finder.options.preset, []).append(index)
    if len(groups) == 1:
        return finders[0].find(picture, finders[0].measure(picture))
    parts = []
    for members in groups.values():
        finder, samples = finders[members[0]], _samples_of(picture, members)
        parts.append(finder.find(samples, finder.measure(samples)))
    solved_order = list(itertools.chain(*groups.values()))
    places = [solved_order.index(index) for index in range(len(finders))]
    return Found(*(torch.cat(field)[places] for field in zip(*parts, strict=True)))


def _samples_of(picture: Scaled, index: list[int]) -> Scaled:
    batch = picture.batch
    return replace(
        picture,
        batch=replace(
            batch,
            values=torch.stack([batch.values[i] for i in index]),
            valid=nodata.part(batch.valid, index),
        ),
        low=picture.low[index],
        width=picture.width[index],
        black=picture.black[index],
        span=picture.span[index],
        reach=nodata.part(picture.reach, index),
    )
