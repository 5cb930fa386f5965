"""Run a method over files, folders and patterns, on this machine or on a Dask cluster."""

from gpuseg.jobs.clips import Video
from gpuseg.jobs.running import Summary, run
from gpuseg.jobs.task import Report
from gpuseg.jobs.tasks import Classify, Segment, Text

__all__ = ["Classify", "Report", "Segment", "Summary", "Text", "Video", "run"]
