"""The real command, and its page in a real browser."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pytest
import torch

from benchmarks import browser
from benchmarks.browser import drag, on_screen, serving, settled
from gpuseg import io
from gpuseg.cli.main import run
from gpuseg.metrics import iou
from tests.scenes import as_bytes, disc, gliding, photo, write_clip

SIZE, ROOT = (48, 40), Path(__file__).parents[2]
ON, OFF = ((21, 20), (27, 20)), ((2, 2), (45, 2), (45, 37))


@pytest.fixture
def page(folder, monkeypatch):
    if not browser.chromium() and not os.environ.get("GPUSEG_REQUIRE_BROWSER"):
        pytest.skip("chromium is not installed")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with browser.browser() as chromium:
        found, faults = chromium.new_context(has_touch=True).new_page(), []
        found.on("pageerror", lambda error: faults.append(error))
        found.on("request", lambda x: x.url.startswith("http://127.0.0.1:") or faults.append(x.url))
        yield found
    assert not faults


def paint(page, value, points, phase="done"):
    page.keyboard.press(str(value))
    drag(page, SIZE, *points)
    settled(page, phase)


def color_at(page, point):
    """As the canvas shows it."""
    return page.evaluate(
        """([x, y]) => {
            const canvas = document.querySelector("#stage"), frame = canvas.getBoundingClientRect();
            return [...canvas.getContext("2d").getImageData(x - frame.x, y - frame.y, 1, 1).data];
        }""",
        on_screen(page, SIZE, point),
    )


def test_paint_undo_reload_and_save_give_what_the_commands_give(page, folder):
    with serving(folder, "in", "-o", "out") as (address, _):
        page.goto(address)
        for mode, command, stem in (
            ("object", "cutout", "mask"),
            ("classes", "classify", "labels"),
        ):
            page.click(f"button[data-mode={mode}]")
            settled(page)
            ground, path = (6.5, 33.5), f"out/a.{'class' if mode == 'classes' else mode}-marks.png"
            bare = color_at(page, ground)
            paint(page, 1, ON)
            paint(page, 2, OFF)
            overlaid, marks = color_at(page, ground), io.read_labels(path)
            assert overlaid != bare
            assert (marks[20, 24], marks[2, 24]) == (1, 2)

            paint(page, 1, ((2, 30), (9, 37), (2, 37), (9, 30)))
            assert color_at(page, ground) != overlaid
            for key, is_undone in (("Control+z", True), ("y", False), ("z", True)):
                page.keyboard.press(key)
                settled(page)
                assert torch.equal(io.read_labels(path), marks) == is_undone
            page.reload()
            settled(page)
            assert color_at(page, ground) == overlaid

            page.click("#save")
            assert f"gpuseg {command} in/a.png {path}" in page.inner_text("#saved[open]")
            page.click("#saved button")
            assert run([command, "in/a.png", path, "-o", f"{mode}.png"]) == 0
            saved = io.read_labels(f"out/a.{stem}.png")
            assert torch.equal(saved, io.read_labels(f"{mode}.png"))
            assert iou(saved == saved[20, 24], disc()) > 0.9


def test_a_bad_file_and_a_killed_server_are_told_and_lose_no_marks(page, folder):
    Path("in/b<img src=x onerror=null.x>.png").write_text("no picture")
    with serving(folder, "in", "-o", "out") as (address, process):
        page.goto(address)
        settled(page)
        paint(page, 1, ON)
        page.click("#next")
        settled(page, "failed")
        assert "cannot read in/b<img src=x" in page.inner_text("#alert")
        page.click("#previous")
        settled(page)
        process.kill()
        process.wait()
        paint(page, 2, OFF, "failed")
        paint(page, 2, [(5, 35)], "failed")
        page.click("#undo")
        assert "has stopped" in page.inner_text("#alert")
        assert page.inner_text("#kept") == "1 not yet on disk"
    assert io.read_labels("out/a.object-marks.png").unique().tolist() == [0, 1]

    port = address.split("/")[2].partition(":")[2]
    with serving(folder, "in", "-o", "out", "--port", port) as (again, _):
        assert again != address
        page.goto(again)
        page.wait_for_selector("#kept:text('Marks are on disk')")
        marks = io.read_labels("out/a.object-marks.png")
        assert (marks[20, 24], marks[2, 24], marks[35, 5]) == (1, 2, 0)

        page.click("button[data-mode=classes]")
        page.click("#add")
        page.click("#classes li:nth-child(3)[aria-current=true] [type=text]")
        page.keyboard.press("Control+a")
        page.keyboard.type("<b>zero</b>")
        with page.expect_response("**/settings*"):
            page.keyboard.press("Enter")
        page.reload()
        assert page.input_value("#classes li:nth-child(3) [type=text]") == "<b>zero</b>"
        assert page.locator("img, b").count() == 0


def test_a_finger_paints_two_zoom_and_a_pen_erases(page, folder):
    def touch(kind, *points):
        places = [dict(zip("xy", on_screen(page, SIZE, x), strict=True)) for x in points]
        device.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": places})

    with serving(folder, "in", "-o", "out") as (address, _):
        page.goto(address)
        settled(page)
        device = page.context.new_cdp_session(page)
        for points in ([(10.5, 10.5)], [(20, 20), (28, 20)]):
            touch("Start", *points)
            touch(
                "Move", *[(24 + 2 * (x - 24), y) if points[1:] else (x + 2, y) for x, y in points]
            )
            touch("End")
            settled(page)
        assert io.read_labels("out/a.object-marks.png").nonzero().tolist() == [
            [10, x] for x in (10, 11, 12)
        ]

        # Zoomed in twice over about the middle, the screen's (1, 1) is the picture's (12.5, 10.5).
        page.keyboard.press("e")
        x, y = on_screen(page, SIZE, (1, 1))
        for kind in ("mousePressed", "mouseReleased"):
            event = {"type": kind, "x": x, "y": y, "button": "left", "pointerType": "pen"}
            device.send("Input.dispatchMouseEvent", event)
        settled(page)
        assert io.read_labels("out/a.object-marks.png").nonzero().tolist() == [[10, 10], [10, 11]]


def test_a_reload_keeps_the_soft_edge_and_a_second_tab_keeps_a_new_name(page, folder):
    with serving(folder, "in", "-o", "out") as (address, _):
        page.goto(address)
        settled(page)
        page.click("#soft")
        settled(page)
        page.reload()
        settled(page)
        assert page.is_checked("#soft")

        other = page.context.new_page()
        other.goto(address)
        settled(other)
        page.click("button[data-mode=classes]")
        settled(page)
        page.click("#classes li:nth-child(1) [type=text]")
        page.keyboard.press("Control+a")
        page.keyboard.type("Nucleus 12 be")
        with page.expect_response("**/settings*"):
            page.keyboard.press("Enter")
        with other.expect_response("**/settings*"):
            other.click("button[data-mode=classes]")
        settings = json.loads(Path("out/gpuseg-paint.json").read_text())
        assert settings["classes"][0]["name"] == "Nucleus 12 be"


def test_from_marks_on_one_picture_to_a_table_of_all(page, folder):
    io.write_image("in/b.png", photo(seed=1))
    io.write_image("in/c.png", photo(seed=2).flip(0))
    with serving(folder, "in", "-o", "out") as (address, _):
        page.goto(address + "#mode=classes")
        settled(page)
        paint(page, 1, ON)
        paint(page, 2, OFF)
        page.click("#add")
        page.wait_for_selector("#classes li:nth-child(3)[aria-current=true]")
        paint(page, 3, [(5, 35)])
        page.on("dialog", lambda dialog: dialog.accept())
        page.click("#remove")
        page.wait_for_selector("#classes li:nth-child(3)", state="hidden")
        settled(page)
        assert io.read_labels("out/a.class-marks.png").max() == 2

        page.select_option("#count", "1")
        page.wait_for_selector("#objects:text-is('1 object')")
        page.keyboard.press("n")
        page.wait_for_selector("#status:has-text('It is unlike all')")
        assert page.title().startswith("c.png")

        page.click("#apply")
        assert "c.png is unlike" in page.inner_text("#saved[open]")
        assert "b.png,1" in Path("out/applied-objects/counts.csv").read_text()
        page.click("#saved button")
        page.set_input_files("#model", "out/applied.model.safetensors")
        page.keyboard.press("ArrowLeft")
        page.wait_for_selector("#status:has-text('from the loaded model')")


def test_a_video_is_marked_tracked_corrected_and_saved(page, folder):
    frames, truth = gliding()
    write_clip("clip.mp4", as_bytes(frames))

    def stroke(key, *points):
        page.keyboard.press(key)
        drag(page, (128, 72), *points)
        settled(page)

    def track():
        page.keyboard.press("t")
        page.wait_for_selector("#time-shown:text-is('7 of 0–7')")
        page.wait_for_selector("#status:has-text('Tracked, with')")
        page.wait_for_selector("#working", state="hidden")

    with serving(folder, "clip.mp4", "-o", "out") as (address, _):
        page.goto(address)
        settled(page)
        page.keyboard.press(".")
        page.wait_for_selector("#time-shown:text-is('1 of 0–7')")
        settled(page)
        stroke("1", (28, 25), (42, 25))
        stroke("2", (4, 4), (120, 4), (120, 66), (4, 66))
        track()

        page.focus("#time")
        for time in (6, 5, 4):
            page.keyboard.press("ArrowLeft")
            page.wait_for_selector(f"#time-shown:text-is('{time} of 0–7')")
        settled(page)
        stroke("1", (92, 54), (102, 54))
        assert "Press Track" in page.inner_text("#status")
        track()
        page.keyboard.press("s")
        line = page.inner_text("#saved[open] pre")
    masks = [io.read_labels(f"out/clip.masks/{time:06}.png") > 0 for time in range(8)]
    assert iou(masks[0], truth[0] == 1) > 0.75
    assert iou(masks[3], truth[3] == 1) > 0.75
    assert iou(masks[7], truth[7] > 0) > 0.75
    assert run(shlex.split(line)[1:]) == 0


def test_it_runs_from_the_wheel_outside_the_checkout(tmp_path, monkeypatch):
    for name in ("gpuseg", "kernels"):
        shutil.copytree(
            ROOT / name, tmp_path / "tree" / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "tree")
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run(
        [sys.executable, "-c", build], cwd=tmp_path / "tree", check=True, capture_output=True
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    with (tmp_path / "site/gpuseg/paint/page/app.js").open("a") as script:
        script.write("// From the wheel")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    io.write_image(tmp_path / "a.png", photo())
    with serving(tmp_path, "a.png", "-o", "out") as (address, _):
        get = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
        for file in (ROOT / "gpuseg/paint/page").iterdir():
            assert (
                get(address + file.name.removesuffix("index.html"))
                .read()
                .startswith(file.read_bytes())
            )
        assert get(address + "app.js").read().endswith(b"From the wheel")
