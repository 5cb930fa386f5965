"""`--help` cannot import the methods, so these tests hold the commands to their signatures."""

import inspect

import numpy as np
import pytest
import tifffile

import gpuseg
from gpuseg import jobs
from gpuseg.cli import classify, cutout, refine, segment, text, video


@pytest.mark.parametrize(
    ("command", "callees"),
    [
        (segment.segment, [jobs.Segment, gpuseg.sat, gpuseg.ncut, gpuseg.pfe, gpuseg.hierarchy]),
        (classify.classify, [gpuseg.classify]),
        (cutout.cutout, [gpuseg.cutout]),
        (refine.refine, [gpuseg.refine]),
        (text.text, [jobs.Text, gpuseg.foreground]),
        (video.video, [jobs.Video, gpuseg.video.segment, gpuseg.video.moving_objects]),
    ],
)
def test_a_command_s_defaults_are_those_of_what_it_calls(command, callees):
    stated = {
        name: option.default
        for name, option in inspect.signature(command).parameters.items()
        if option.default not in (None, option.empty)
    }
    for callee in (*callees, jobs.run):
        for name, option in inspect.signature(callee).parameters.items():
            if name in stated and option.default is not option.empty:
                assert stated[name] == option.default, f"{name} of {callee.__name__}"
                if inspect.isclass(callee):  # A task does not pass its own options on.
                    del stated[name]


def test_paint_gets_a_page_as_a_number(cli, monkeypatch):
    def stop(sources, output, device, backbone, reading):
        raise gpuseg.InputError(repr(reading))

    monkeypatch.setattr("gpuseg.paint.workspace.Workspace", stop)
    tifffile.imwrite("pages.tif", np.zeros((2, 8, 8), np.uint8))
    assert "{'pages': 0}" in cli("paint pages.tif -o out --port 0 --pages 0")[2]
