"""Methods that run over a stream of frames, in memory that does not grow with the clip.

`frames` is a video file, a folder of frames, or any iterable of pictures, such as a tensor
`(T,C,H,W)`. Each function returns an iterator of one result a frame, which have no gradients.
"""

from gpuseg.video.flow import optical_flow
from gpuseg.video.moving import moving_objects
from gpuseg.video.regions import RegionsResult, segment
from gpuseg.video.text import foreground
from gpuseg.video.tracking import TrackResult, track

__all__ = [
    "RegionsResult",
    "TrackResult",
    "foreground",
    "moving_objects",
    "optical_flow",
    "segment",
    "track",
]
