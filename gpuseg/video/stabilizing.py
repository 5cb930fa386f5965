"""Move the frames of a camera that shakes to where its background is."""

from collections.abc import Sequence
from dataclasses import replace

from gpuseg.image.inputs import valid_of
from gpuseg.pipelines.background import shake
from gpuseg.pipelines.background.options import record_guess
from gpuseg.pipelines.background.shake import STEADY, Landmarks, Offset
from gpuseg.video.frames import Frame
from gpuseg.video.keys import KeyPairs


def stabilized(frame: Frame, offset: Offset) -> Frame:
    """The rim that the frame does not show is missing data."""
    if offset == STEADY:
        return frame
    valid = shake.shifted_valid(valid_of(frame.batch), frame.pixels, offset)
    batch = replace(frame.batch, values=shake.shifted(frame.pixels, offset), valid=valid[:, 0])
    return frame._replace(batch=batch)


def offsets_of(frames: Sequence[Frame], landmarks: Landmarks | None) -> list[Offset]:
    """With no `landmarks`, the camera is taken to be steady."""
    if landmarks is None:
        return [STEADY] * len(frames)
    offsets = [landmarks.offset(frame.pixels) for frame in frames]
    if any(offset != STEADY for offset in offsets):
        record_guess("shake")
    return offsets


def stabilized_keys(pairs: KeyPairs, landmarks: Landmarks | None = None) -> KeyPairs:
    """Moved to the `landmarks`, or before there are any to the camera's usual place."""
    frames = [*pairs.frames, *pairs.partners]
    if landmarks is None:
        offsets = shake.mutual_offsets([frame.pixels for frame in frames])
    else:
        offsets = offsets_of(frames, landmarks)
    moved = list(map(stabilized, frames, offsets))
    return KeyPairs(moved[: len(pairs.frames)], moved[len(pairs.frames) :])
