"""Pictures, label files and video. Files are recognised by content, and appear whole or not at all."""

from gpuseg.io.cutouts import write_cutout
from gpuseg.io.ground_truth import read_truths
from gpuseg.io.images import read_image, read_raster, write_image
from gpuseg.io.labels import read_labels, write_labels
from gpuseg.io.scribbles import read_scribbles
from gpuseg.io.video import Video, read_video
from gpuseg.scribbles.numbering import Scribbles

__all__ = [
    "Scribbles",
    "Video",
    "read_image",
    "read_labels",
    "read_raster",
    "read_scribbles",
    "read_truths",
    "read_video",
    "write_cutout",
    "write_image",
    "write_labels",
]
