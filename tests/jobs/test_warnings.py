"""A job reads, solves and writes in three threads. Each warning must reach the right report."""

import threading
import warnings

import av
import numpy as np
import pytest

import gpuseg
from gpuseg import io, jobs
from gpuseg.cli.main import run
from gpuseg.core.errors import warn
from gpuseg.jobs import sources
from tests.scenes import photo


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notes_of(task, inputs, **options):
    reports = []
    jobs.run(task, inputs, "out", on_report=lambda report, _: reports.append(report), **options)
    assert [report.error for report in reports] == [None] * len(reports)
    return {report.input.stem: report.notes for report in reports}


def test_a_report_has_its_own_warnings_from_each_thread_and_no_others(monkeypatch):
    names = {20: "a", 21: "b", 22: "c"}
    for height, name in names.items():
        io.write_image(f"in/{name}.png", photo(height, 24))
    solving_b, read_c, wrote_a = threading.Event(), threading.Event(), threading.Event()
    read = sources.read

    # While b is solved, c is read and a is written.
    def noisy_read(source, setup):
        if source.path.stem == "c":
            assert solving_b.wait(60)
        warn(f"reading {source.path.stem}")
        if source.path.stem == "c":
            read_c.set()
        return read(source, setup)

    class Noisy(jobs.Segment):
        def solve(self, batch, setup):
            name = names[batch.values.shape[-2]]
            if name == "b":
                solving_b.set()
                assert read_c.wait(60)
                assert wrote_a.wait(60)
            warn(f"solving {name}")
            return super().solve(batch, setup)

        def write(self, target, picture, answer):
            assert solving_b.wait(60)
            warn(f"writing {target.source.stem}")
            wrote_a.set()
            super().write(target, picture, answer)

    monkeypatch.setattr(sources, "read", noisy_read)
    assert notes_of(Noisy(2), "in") == {
        name: (f"reading {name}", f"solving {name}", f"writing {name}") for name in "abc"
    }


def test_a_warning_from_another_thread_of_the_caller_is_left_alone():
    class Interrupted(jobs.Segment):
        def solve(self, batch, setup):
            other = threading.Thread(target=warn, args=("of other work",))
            other.start()
            other.join()
            return super().solve(batch, setup)

    io.write_image("a.png", photo())
    with pytest.warns(UserWarning, match="of other work"):
        assert notes_of(Interrupted(2), "a.png") == {"a": ()}


def test_a_clip_has_the_warnings_of_its_decoding_thread():
    with open("a.h264", "wb") as file:
        for side in (32, 48):
            codec = av.CodecContext.create("libx264", "w")
            codec.width, codec.height, codec.pix_fmt = side, side, "yuv420p"
            frame = av.VideoFrame.from_ndarray(np.zeros((side, side, 3), np.uint8), "rgb24")
            file.writelines(map(bytes, [*codec.encode(frame), *codec.encode()]))
    (note,) = notes_of(jobs.Video(k=2), "a.h264")["a"]
    assert "changes its size" in note


@pytest.mark.parametrize("category", [UserWarning, RuntimeWarning])
def test_a_command_prints_another_library_s_warning_as_one_line(category, monkeypatch, capsys):
    solve = jobs.Segment.solve

    def noisy_solve(*arguments):
        warnings.warn("from another\nlibrary", category, stacklevel=1)
        return solve(*arguments)

    monkeypatch.setattr(jobs.Segment, "solve", noisy_solve)
    io.write_image("a.png", photo())
    with gpuseg.use_backend("torch"):
        assert run(["segment", "a.png", "-o", "b.png"]) == 0
    assert capsys.readouterr().err == "gpuseg: from another library\na.png -> b.png\n"
