import json
from pathlib import Path

import av
import pytest
import torch

from gpuseg import io
from gpuseg.metrics import iou
from tests.scenes import as_bytes, passing_box, write_clip

CLIP, TRUTH = passing_box(10, 31, 63)
TIMES = [0, 40, 60, 200, 240, 300, 310, 400, 500, 540]


def make(name="a.mkv", **options):
    write_clip(name, as_bytes(CLIP), codec="ffv1", form="bgr0", times=TIMES, **options)


def test_a_folder_of_labels_and_a_lossless_film_hold_the_same_masks(cli):
    make()
    code, out, _ = cli("video a.mkv -o out --task moving --json")
    assert (code, json.loads(out)["frames"]) == (0, 10)
    assert cli("video a.mkv -o labels.mkv --task moving")[0] == 0
    masks = torch.stack([io.read_labels(f"out/{index:06}.png") for index in range(10)])
    assert torch.equal(torch.cat(list(io.read_video("labels.mkv"))).long(), masks)
    assert iou(masks == 255, TRUTH) > 0.95
    assert json.loads(cli("video a.mkv -o out --task moving --json")[1])["status"] == "skipped"


@pytest.mark.parametrize(
    ("flags", "score"),
    [
        ("--threshold 0.15 --no-guess shake", 1),
        ("--threshold 1", 0),
        ("--min-size 1000", 0),
        ("--task moving --smoothness 0.5", 1),
    ],
)
def test_the_options_of_the_mask_reach_it(cli, flags, score):
    make()
    assert cli(f"video a.mkv -o out {flags}")[0] == 0
    assert iou(io.read_labels("out/000005.png") > 0, TRUTH[5]) == pytest.approx(score, abs=0.05)


@pytest.mark.parametrize(
    "flags",
    [
        "--threshold 0.1 --task regions",
        "--threshold 30",
        "--min-size 5 --task text",
        "--smoothness 1 --task text",
        "--no-guess scene_cut --task text",
        "--no-guess shadow --camera moving",
    ],
)
def test_an_option_of_another_task_is_refused(cli, flags):
    make()
    code, _, errors = cli(f"video a.mkv -o out {flags}")
    assert (code, flags.split()[0] in errors) == (2, True)


def test_frames_left_from_a_longer_clip_are_kept_and_named(cli):
    make()
    write_clip("b.mkv", as_bytes(CLIP[:4]), codec="ffv1", form="bgr0")
    assert "longer clip" not in cli("video a.mkv -o out -k 2")[2]
    code, _, errors = cli("video b.mkv -o out -k 2")
    assert (code, "000004.png" in errors, Path("out/000009.png").exists()) == (0, True, True)


@pytest.mark.parametrize("sound", ["aac", "pcm_s16le"])
def test_an_overlay_has_the_sources_times_and_sound(cli, sound):
    make(sound=sound)
    assert cli("video a.mkv -o out.mp4 -k 2")[0] == 0
    before, after = ([t for _, t in io.read_video(name).timed()] for name in ("a.mkv", "out.mp4"))
    assert list(map(float, after)) == pytest.approx(list(map(float, before)), abs=2e-3)
    with av.open("out.mp4") as film:
        codec = film.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt, codec.width) == ("h264", "yuv420p", 64)
        assert sum(part.samples for part in film.decode(audio=0)) > 0.55 * 48_000


def test_a_folder_of_clips_with_one_cut_short(cli):
    Path("in").mkdir()
    make("in/whole.mkv")
    content = Path("in/whole.mkv").read_bytes()
    Path("in/cut.mkv").write_bytes(content[: len(content) // 2])
    code, _, errors = cli("video in -o out --task text --preview")
    assert (code, "cut short" in errors) == (1, True)
    assert len(list(Path("out/whole").glob("*.png"))) == 10
    assert (
        0
        < len(list(Path("out/cut").glob("*.png")))
        == len(list(io.read_video("out/cut/preview.mp4")))
    )


def test_ctrl_c_leaves_a_video_that_plays(cli, monkeypatch):
    def interrupt(_, count, __):
        if count == 4:
            raise KeyboardInterrupt

    make()
    monkeypatch.setattr("gpuseg.cli.console.Bar.at_frame", interrupt)
    assert cli("video a.mkv -o out.mp4")[0] == 130
    assert len(list(io.read_video("out.mp4"))) == 4


@pytest.mark.parametrize("output", ["a.mkv", "b.png", "b.avi"])
def test_an_output_that_cannot_be_is_a_wrong_call(cli, output):
    make()
    assert cli(f"video a.mkv -o {output}")[0] == 2
