import struct
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch

import gpuseg
from gpuseg import io
from tests.scenes import as_bytes, passing_box, write_clip

FRAMES = as_bytes(passing_box(20, noise=0.05)[0])


def test_odd_sizes_ten_bits_and_uneven_times_are_kept(tmp_path):
    deep, times = (FRAMES[:4, :31, :63].astype(np.uint16) << 8) + 128, [0, 10, 250, 290]
    write_clip(tmp_path / "a b.MKV", deep, codec="ffv1", form="gbrp10le", times=times)
    frames, seconds = zip(*io.read_video(tmp_path / "a b.MKV").timed(), strict=True)
    assert list(seconds) == [Fraction(time, 1000) for time in times]
    assert np.abs(torch.stack(frames).permute(0, 2, 3, 1).numpy().astype(int) - deep).max() < 100


def test_rotation_metadata_is_applied(tmp_path):
    path = tmp_path / "a.mp4"
    write_clip(path, FRAMES[:2])
    plain, content = next(iter(io.read_video(path))), path.read_bytes()
    # The track's matrix, as a phone held upright writes it: a quarter turn with the clock.
    at = content.index(b"tkhd") + 44
    turn = struct.pack(">9i", 0, 1 << 16, 0, -1 << 16, 0, 0, 0, 0, 1 << 30)
    path.write_bytes(content[:at] + turn + content[at + 36 :])
    assert torch.equal(next(iter(io.read_video(path))), plain.rot90(-1, (1, 2)))


@pytest.mark.parametrize("stated", [0, 7, 90])
def test_a_wrong_frame_count_is_ignored(tmp_path, stated):
    path = tmp_path / "a.avi"
    write_clip(path, FRAMES, codec="mpeg4")
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.index(b"avih") + 24, stated)
    struct.pack_into("<I", content, content.index(b"strh") + 40, stated)
    path.write_bytes(content)
    assert len(list(io.read_video(path))) == 20


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.avi", {"codec": "mjpeg", "form": "yuvj420p"}),
        ("a.mkv", {"codec": "ffv1"}),
        ("a.mp4", {"codec": "mpeg4", "movflags": "faststart"}),
    ],
)
def test_a_clip_cut_short_gives_what_it_has_and_then_says_so(tmp_path, name, options):
    path, frames = tmp_path / name, []
    write_clip(path, FRAMES, **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(gpuseg.InputError, match="cut short"):
        frames.extend(io.read_video(path))
    assert 2 < len(frames) < 20


def test_a_folder_is_read_in_the_order_of_its_numbers(tmp_path):
    for number in (10, 2, 1):
        io.write_labels(tmp_path / f"f{number}.tif", torch.full((2, 2), number))
    assert [int(frame.max()) for frame in io.read_video(tmp_path)] == [1, 2, 10]


def test_a_name_that_looks_like_an_address_is_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_clip(tmp_path / "a.mp4", FRAMES[:2])
    Path("a.mp4").rename("pipe:a.mp4")
    assert len(list(io.read_video("pipe:a.mp4"))) == 2
