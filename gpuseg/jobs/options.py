"""The options that all jobs share. Their defaults are in the signature of `gpuseg.jobs.run`."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import torch

from gpuseg.core.errors import CallError
from gpuseg.image.raster import Range, as_range
from gpuseg.io.content import Pages, Request
from gpuseg.jobs.targets import Input
from gpuseg.storage.files import PathLike

FrameCallback: TypeAlias = Callable[[int, int | None], None]

PREVIEW_ROLE = "preview.png"
TABLE_ROLE = "regions.csv"


class ReadOptions(NamedTuple):
    """The options that change which values a task sees.

    A job's record holds a digest of them in this order, so a change to the fields keeps every
    earlier job from resuming.
    """

    pages: Pages
    roi: Path | None
    nodata: float | None
    value_range: Range | tuple[Range, ...] | None
    dpi: float | None

    @classmethod
    def checked(
        cls,
        pages: Pages,
        roi: PathLike | None,
        nodata: float | None,
        value_range: tuple[float, float] | None,
        dpi: float | None,
    ) -> "ReadOptions":
        """From a caller's arguments, so that a bad one fails once and not for each file."""
        Request(pages=pages, dpi=dpi)  # Raises if either is invalid.
        if roi is not None and not os.path.exists(roi):
            raise CallError(f"the region of interest {roi} does not exist")
        return cls(
            pages=pages,
            roi=None if roi is None else Path(roi).absolute(),
            nodata=None if nodata is None else float(nodata),
            value_range=None if value_range is None else as_range(value_range, 1),
            dpi=dpi,
        )


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The options of `run` that reach a task."""

    reading: ReadOptions
    max_values: int
    preview: bool
    regions: bool
    device_name: str | None
    on_frame: FrameCallback | None

    @property
    def device(self) -> torch.device:
        """Chosen on use, since a worker may have a GPU that the caller lacks."""
        if self.device_name:
            return torch.device(self.device_name)
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")

    @property
    def picture_roles(self) -> tuple[str, ...]:
        """The files that these options add to a still picture's labels."""
        wanted = {PREVIEW_ROLE: self.preview, TABLE_ROLE: self.regions}
        return tuple(role for role, is_wanted in wanted.items() if is_wanted)

    def request(self, source: Input) -> Request:
        """How to decode one input."""
        is_pdf = source.path.suffix.lower() == ".pdf"
        return Request(
            variable=source.variable,
            pages=self.reading.pages if source.page is None else source.page,
            dpi=self.reading.dpi if is_pdf else None,
            max_values=self.max_values,
        )
