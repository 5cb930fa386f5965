"""`video.segment`: smoothing and thresholding, with each frame started from the last."""

from gpuseg.video.regions.pipeline import RegionsResult, segment

__all__ = ["RegionsResult", "segment"]
