"""The files that mark objects on a clip's frames."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpuseg import io
from gpuseg.core.errors import CallError, InputError
from gpuseg.io.video import frames_in
from gpuseg.jobs.targets import stem

# A frame's number ends the name, before any word such as `.strokes`.
_FRAME_NUMBER = re.compile(r"(\d+)(\.[\w-]+)?$")
_STROKE_ENDINGS = (".strokes", ".object-marks")


def files_for(marks: Path, clip: Path) -> list[Path]:
    """The one file, or those in a folder. A subfolder or a file with the clip's stem comes first."""
    if not marks.is_dir():
        return [marks]
    if (marks / stem(clip)).is_dir():
        return frames_in((marks / stem(clip)).iterdir())
    files = frames_in(marks.iterdir())
    return [path for path in files if stem(path) == stem(clip)] or files


def read_marks(marks: Path, clip: Path, frame: int, frame_files: Sequence[Path]) -> dict[int, Any]:
    """As `video.track` takes them. A single file is for `frame`; others are named by their frames."""
    found: dict[int, Any] = {}
    files = files_for(marks, clip)
    for path in files:
        index = frame
        if path != marks and stem(path) != stem(clip):
            index = _frame_of(path, clip, frame_files)
        if index in found:
            raise InputError(f"{path} is the second file of marks for frame {index}")
        found[index] = _read(path)
    if not found:
        raise InputError(f"{marks} has no marks for it")
    return found


def _frame_of(path: Path, clip: Path, frame_files: Sequence[Path]) -> int:
    """That of the frame whose file has its stem, or else the number in its name."""
    stems = [stem(file) for file in frame_files]
    for own in (stem(path), Path(stem(path)).stem):
        if own in stems:
            return stems.index(own)
    named = _FRAME_NUMBER.search(stem(path))
    if named is None:
        raise CallError(
            f"{path} has neither a frame's number, as 000012.png has, nor the stem of {clip.name}"
        )
    return int(named[1])


def _read(path: Path) -> object:
    """Colours are strokes, and so are numbers in a file that is named so."""
    if stem(path).endswith(_STROKE_ENDINGS):
        return io.read_scribbles(path)
    try:
        return io.read_labels(path)
    except InputError:
        return io.read_scribbles(path)
