"""One model for all the pictures of the annotation tool."""

import base64
import shlex
import shutil
import time
from pathlib import Path

import torch

import gpuseg
from gpuseg import io
from gpuseg.cli.main import run
from tests.scenes import agreement, disc, photo

TRUTH = 2 - disc().long()


def show(client, picture):
    client.sheet = {"picture": picture, "time": 0, "mode": "classes"}


def mark_two_pictures(client):
    """Each has only one class."""
    show(client, 0)
    client.stroke(1, (20, 20), (28, 20))
    show(client, 1)
    client.stroke(2, (2, 2), (45, 2), (45, 37))


def add_pictures(count):
    for index in range(count):
        io.write_image(f"in/b{index}.png", photo(seed=1 + index))


def finished(client):
    while (facts := client.facts("progress"))["isRunning"]:
        time.sleep(0.02)
    assert facts["error"] is None
    return facts


def test_an_unmarked_picture_is_predicted_from_the_marks_of_an_earlier_run(serve):
    add_pictures(5)
    with serve() as client:
        mark_two_pictures(client)
    with serve() as client:
        for picture in (2, 3, 4, 5):
            show(client, picture)
            facts, planes = client.layer(exact="true", count=1)
            assert (facts["learnedFrom"], facts["objects"]) == (2, 1)
            assert agreement(torch.tensor(planes[0]), TRUTH) > 0.97
        show(client, 0)
        assert run(shlex.split(client.facts("save", {})["commands"][0]["line"])[1:]) == 0
        client.facts("settings", {"teacher": "own"})
        assert "two classes" in client.layer()[0]["hint"]
    assert io.read_labels("out/a.labels.png").equal(io.read_labels("out/applied-labels/a.png"))


def test_a_stroke_on_one_picture_changes_the_result_of_another(serve):
    add_pictures(2)
    with serve() as client:
        mark_two_pictures(client)
        show(client, 2)
        assert client.layer(exact="true")[1][0, 20, 24] == 1
        number = client.facts("settings", {"add": True})["number"]
        show(client, 0)
        client.stroke(number, (20, 20), (28, 20))
        show(client, 2)
        assert client.layer()[1][0, 20, 24] == 3


def test_a_removed_class_leaves_every_file_and_the_others_keep_their_numbers(serve):
    add_pictures(1)
    with serve() as client:
        client.facts("settings", {"add": True})
        mark_two_pictures(client)
        client.stroke(3, (24, 20))
    with serve() as client:
        client.facts("settings", {"remove": 1})
        show(client, 0)
        assert not client.edit("undo")["canRedo"]
        assert client.ask("settings", {"remove": 2})[0] == 422
        assert client.facts("settings", {"add": True})["number"] == 1
    assert not io.read_labels("out/a.class-marks.png").any()
    assert io.read_labels("out/b0.class-marks.png").unique().tolist() == [0, 2, 3]


def test_apply_to_all_can_be_stopped_and_names_a_bad_file(serve):
    add_pictures(60)
    Path("in/z.png").write_text("no picture")
    with serve() as client:
        mark_two_pictures(client)
        client.facts("apply", {})
        stopped = client.facts("stop", {})
        assert (stopped["isRunning"], stopped["isStopped"]) == (False, True)
        assert stopped["done"] < 62
        client.facts("apply", {})
        facts = finished(client)
    assert facts["done"] == 62
    assert ["z.png failed" in remark for remark in facts["remarks"]] == [True]
    assert agreement(io.read_labels("out/applied-labels/b59.png"), TRUTH) > 0.97


def test_a_loaded_model_outlasts_the_server_and_a_bad_file_changes_nothing(serve):
    gpuseg.classify(photo(), 5 * TRUTH).model.save("model.safetensors")
    content = base64.b64encode(Path("model.safetensors").read_bytes()).decode()
    with serve() as client:
        assert client.facts("model", {"content": content})["teacher"] == "loaded"
        assert b"cannot read that file" in client.ask("model", {"content": "AAAA"})[1]
    with serve() as client:
        show(client, 0)
        client.stroke(1, (2, 2))
        assert agreement(torch.tensor(client.layer()[1][0]), 5 * TRUTH) > 0.97


def test_settings_of_format_2_open(serve):
    Path("out").mkdir()
    shutil.copy(Path(__file__).parents[1] / "stored/paint-2.json", "out/gpuseg-paint.json")
    with serve() as client:
        found = client.facts("workspace")
    assert (found["soft"], found["teacher"]) == (True, "own")
    assert [entry["removed"] for entry in found["classes"]] == [False, True, False]


def test_classes_that_only_another_picture_has_are_listed(serve):
    add_pictures(1)
    io.write_labels("out/b0.class-marks.png", 2 * TRUTH)
    with serve() as client:
        show(client, 0)
        assert len(client.facts("sheet")["classes"]) == 4
