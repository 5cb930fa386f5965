"""Run a method over files, folders and patterns, on this machine or on a Dask cluster."""

from gpuseg.jobs.reports import Report, Summary
from gpuseg.jobs.running import run
from gpuseg.jobs.tasks.classify import Classify
from gpuseg.jobs.tasks.count import Count
from gpuseg.jobs.tasks.segment import Segment
from gpuseg.jobs.tasks.text import Text
from gpuseg.jobs.tasks.track import Track
from gpuseg.jobs.tasks.video import Video

__all__ = ["Classify", "Count", "Report", "Segment", "Summary", "Text", "Track", "Video", "run"]
