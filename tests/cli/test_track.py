import csv
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from gpuseg import io
from gpuseg.metrics import iou
from tests.scenes import as_bytes, gliding, write_clip

FRAMES, TRUTH = gliding(absent=[6, 7])
TIMES = [0, 40, 80, 160, 200, 240, 280, 320]


@pytest.fixture(autouse=True)
def _clip(cli):
    write_clip("clip.mp4", as_bytes(FRAMES), times=TIMES, sound="aac")


def test_labels_a_table_the_frames_to_look_at_and_a_second_run(cli):
    io.write_labels("marks/000002.png", TRUTH[2])
    line = "video clip.mp4 -o out --task track --marks marks"
    code, _, errors = cli(line)
    assert (code, "worth a look: 6" in errors) == (0, True)
    assert iou(io.read_labels("out/000000.png") == 2, TRUTH[0] == 2) > 0.85
    rows = list(csv.DictReader(Path("out/tracks.csv").read_text().splitlines()))
    assert len(rows) == 16
    wanted = {"frame": "2", "object": "1", "x": "38.00", "y": "25.00", "x0": "25", "x1": "52"}
    assert wanted.items() <= rows[4].items()
    assert (rows[-2]["area"], rows[-2]["x"]) == ("0", "")
    assert "1 skipped" in cli(line)[2]
    io.write_labels("marks/000002.png", TRUTH[2] == 1)
    assert "1 done again" in cli(line)[2]


def decoded(path):
    """FFmpeg's own VP9 decoder drops the opacity."""
    with av.open(path) as container:
        stream, has_sound = container.streams.video[0], bool(container.streams.audio)
        decoder = (
            av.CodecContext.create("libvpx-vp9", "r") if "webm" in path else stream.codec_context
        )
        packets = [packet for packet in container.demux(stream) if packet.size]
        times = [round(1000 * packet.pts * packet.time_base) for packet in packets]
        frames = [frame for packet in [*packets, None] for frame in decoder.decode(packet)]
        return [frame.to_ndarray(format="rgba") for frame in frames], times, has_sound


@pytest.mark.parametrize("name", ["cut.mov", "cut.webm", "cut"])
def test_the_object_on_transparency_keeps_the_times_and_the_sound(cli, name):
    assert cli(f"video clip.mp4 -o {name} --box 14 6 52 44 --transparent")[0] == 0
    if name == "cut":
        pixels = np.array(Image.open("cut/000003.png"))
    else:
        frames, times, has_sound = decoded(name)
        np.testing.assert_allclose(np.subtract(times, times[0]), TIMES, atol=1)
        assert has_sound
        pixels = frames[3]
    assert iou(pixels[..., 3] > 127, TRUTH[3] == 1) > 0.88
    assert abs(pixels[25, 41, :3] - 255 * FRAMES[3, :, 25, 41].numpy()).max() < 20


@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        ("--task track", 2, "--marks or --box"),
        ("--marks gone.png", 2, "does not exist"),
        ("--marks small.png", 1, "has the size"),
        ("--box 14 6 52 44 --frame 8", 1, "has 8 frames"),
        ("--box 14 6 52 44 --key-frames 2", 2, "--backbone"),
        ("--box 14 6 52 44 --hold 2", 2, "--task moving"),
        ("--task text --transparent", 2, "--task track"),
    ],
)
def test_a_wrong_call_is_named_and_writes_nothing(cli, options, code, cause):
    io.write_labels("small.png", TRUTH[0, 1:])
    found, _, errors = cli(f"video clip.mp4 -o out {options}")
    assert (found, cause in errors, Path("out").exists()) == (code, True, False)


def test_a_mark_with_the_name_of_a_frames_file_is_for_that_frame(cli):
    for index in range(3):
        io.write_image(f"frames/{index + 1:05}.png", FRAMES[index])
    io.write_labels("marks/00001.png", TRUTH[0])
    assert cli("video frames -o out --marks marks")[0] == 0
    assert io.read_labels("out/000000.png").equal(TRUTH[0])
