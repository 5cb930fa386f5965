"""Which files are clips, and reading one with a job's options."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from gpuseg.core.errors import InputError, collected_warnings
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.formats import describe
from gpuseg.io.video import FRAME_SUFFIXES, Video, frames_in
from gpuseg.jobs import sources
from gpuseg.jobs.options import Setup
from gpuseg.jobs.targets import Input

_VIDEO_SUFFIXES = (
    ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".ts", ".mts", ".wmv", ".flv",
    ".m2ts", ".3gp", ".ogv", ".mxf", ".y4m",
)  # fmt: skip


class Clip(Video):
    """A job's clip. A stream decodes it in another thread, so it collects its own `warnings`."""

    def __init__(self, source: Input, setup: Setup) -> None:
        super().__init__(source.path, max_values=setup.max_values)
        self.warnings: list[Warning] = []
        roi = sources.read_roi(setup)
        if source.members:
            self._only(source.members)
        self._declare = lambda frame: sources.with_options(frame, setup, roi)

    @property
    def frame_files(self) -> Sequence[Path]:
        """Those of a folder, in order. A video has none."""
        return self._files or ()

    def rasters(self) -> Iterator[Raster]:
        frames = super().rasters()
        while True:
            with collected_warnings() as warnings:
                frame = next(frames, None)
            self.warnings += warnings
            if frame is None:
                return
            yield frame


class PicturesAndVideos:
    """Finds inputs as a task does, for the annotation tool."""

    def find(self, files: Sequence[Path], *, named: bool) -> list[Input]:
        if named:
            return list(map(Input, files))
        others = [path for path in files if not is_video(path)]
        videos = [Input(path) for path in files if is_video(path)]
        return [*sources.pictures_among(others, documents=False), *videos]


def is_video(path: Path) -> bool:
    return path.suffix.lower() in _VIDEO_SUFFIXES


def clips_named(files: Sequence[Path]) -> list[Input]:
    """Each file is a clip, but several still pictures are the frames of one."""
    stills = [path for path in files if _is_still(path)]
    if len(stills) < 2:
        return [Input(path) for path in files]
    videos = sorted(set(files).difference(stills), key=files.index)
    return [*map(Input, videos), *_frame_folders(stills)]


def clips_among(files: Sequence[Path]) -> list[Input]:
    """Videos and animations. Where there are none, the pictures of each folder are one clip."""
    stills = [path for path in files if _is_still(path)]
    others = sorted(set(files).difference(stills))
    videos = [path for path in others if path.suffix.lower() in (*_VIDEO_SUFFIXES, *FRAME_SUFFIXES)]
    if videos:
        return [Input(path) for path in videos]
    return _frame_folders(stills)


def _frame_folders(stills: Sequence[Path]) -> list[Input]:
    folders: dict[Path, list[Path]] = {}
    for path in stills:
        folders.setdefault(path.parent, []).append(path)
    return [Input(folder, members=tuple(frames_in(paths))) for folder, paths in folders.items()]


def _is_still(path: Path) -> bool:
    """Whether it is one frame, and no animation or time-lapse. A damaged picture counts as one."""
    if path.suffix.lower() not in FRAME_SUFFIXES:
        return False
    try:
        return not describe(path, Request(pages="time")).lead or path.suffix.lower() == ".npy"
    except (InputError, ImportError):
        return True
