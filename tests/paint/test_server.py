"""The server, through its routes."""

import json
import shlex
import shutil
import threading
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import gpuseg
from gpuseg import io
from gpuseg.cli.main import run
from gpuseg.metrics import iou
from gpuseg.paint import defaults
from gpuseg.paint.solving import Solver, SupersededError
from tests.scenes import disc, photo

STORED = Path(__file__).parents[1] / "stored"


def mark(client, z=0):
    client.stroke(1, (21, 20), (27, 20), z=z)
    return client.stroke(2, (2, 2), (45, 2), (45, 37), z=z)


def assert_the_command_repeats(saved, labels):
    words = shlex.split(saved["commands"][0]["line"])
    again = "again." + labels.partition(".")[2].partition(".")[2]
    assert run([again if x == labels else x for x in words[1:]]) == 0
    assert torch.equal(io.read_labels(again), io.read_labels(labels))


def test_only_its_own_page_with_the_token_is_answered(serve):
    with serve() as client:
        own = f"127.0.0.1:{client.port}"
        assert client.raw("/token/", Origin=f"http://{own}")[0] == 200
        assert client.raw("/token/app.js", Host="localhost:9")[0] == 200
        refused = [
            *(client.raw(path) for path in ("/", "/workspace", "/tokens/workspace", "/%ff/")),
            client.raw("/token/", Host="example.org"),
            client.raw("/token/", Host=f"127.0.0.1.example.org:{client.port}"),
            client.raw("/token/settings", "{}", Origin="http://example.org"),
            client.raw("/token/settings", "{}", Origin="http://127.0.0.1:9"),
            client.raw("/token/settings", "{}", Origin="null"),
        ]
        assert {status for status, _ in refused} == {403}
        assert client.raw("/token/edit", "", **{"Content-Length": "2000000"})[0] == 413
        assert client.raw("/token/edit", "0\r\n\r\n", **{"Transfer-Encoding": "chunked"})[0] == 411
        assert client.raw("/token/../server.py")[0] == client.raw("/token/in/a.png")[0] == 404


def test_bad_requests_are_named_and_change_nothing(serve):
    good = {"kind": "stroke", "id": 0, "value": 1, "radius": 2, "z": 0, "points": [[1, 1]]}
    faults = [
        {"value": 3}, {"value": "1"}, {"radius": 1e9}, {"radius": None}, {"z": -1}, {"z": 1},
        {"points": []}, {"points": [[1e30, 0]]}, {"points": [[None, 0]]}, {"points": [1]},
        {"kind": "other"}, {"kind": "box", "box": [1, 2]},
    ]  # fmt: skip
    with serve() as client:
        answers = [client.ask("edit", good | fault) for fault in faults]
        answers += [
            client.ask("sheet", **x) for x in ({"picture": -1}, {"time": 1}, {"mode": ".."})
        ]
        answers += [client.ask("image", channels="0,1,3", low=0, high=1), client.ask("edit", [])]
        answers += [
            client.ask("settings", change)
            for change in (
                {"number": 1, "color": "url(x)"},
                {"number": 9},
                {"remove": 1},
                {"mode": 1},
            )
        ]
        assert all(status in (400, 422) and json.loads(text)["error"] for status, text in answers)
        assert client.facts("sheet")["version"] == 0
        assert b"nothing to save" in client.ask("save", {})[1]
    assert [x.name for x in Path("out").iterdir()] == ["gpuseg-paint.json"]


def test_a_box_and_a_soft_edge_are_saved_as_the_command_makes_them(serve):
    with serve() as client:
        assert "drag a box" in client.layer()[0]["hint"]
        client.edit("box", box=[6.2, 3, 42, 900])
        assert iou(client.layer(soft="true")[1][2] > 127, disc()) > 0.9
        saved = client.facts("save", {}, soft="true")
    assert_the_command_repeats(saved, "out/a.mask.png")
    assert run(["cutout", "in/a.png", "--box", "6", "3", "42", "40", "--matte", "-o", "b.png"]) == 0
    assert Path("b.png").read_bytes() == Path("out/a.cutout.png").read_bytes()
    with serve() as client:
        assert client.facts("sheet")["box"] == [6, 3, 42, 40]


def test_the_shown_command_applies_the_model_to_the_folder(serve):
    io.write_image("in/deeper/b c.png", photo(seed=1))
    with serve() as client:
        client.sheet["mode"] = "classes"
        mark(client)
        saved = client.facts("save", {})
    assert run(shlex.split(saved["commands"][1]["line"])[1:]) == 0
    assert iou(io.read_labels("out/deeper/b c.png") == 1, disc()) > 0.9


@pytest.mark.parametrize("mode", ["object", "classes"])
def test_a_large_map_with_missing_data_is_previewed_small_and_saved_whole(serve, monkeypatch, mode):
    monkeypatch.setattr(defaults, "PREVIEW_PIXELS", 500)
    monkeypatch.setattr(defaults, "SMALL_PICTURE_PIXELS", 1000)
    values = photo().permute(1, 2, 0).numpy().copy()
    values[30:, :5] = np.nan
    tags = [
        (33550, "d", 3, (2.0, 2.0, 0.0)),
        (33922, "d", 6, (0, 0, 0, 5.0, 9.0, 0)),
        (42113, "s", 0, "nan"),
    ]
    tifffile.imwrite("map.tif", values, photometric="rgb", extratags=tags)
    with serve("map.tif") as client:
        client.sheet["mode"] = mode
        mark(client)
        facts, planes = client.layer(exact="true")
        assert (facts["size"], facts["steps"], facts["isExact"]) == ([20, 24], [1, 2, 2], False)
        assert iou(planes[0] == 1, disc()[::2, ::2]) > 0.75
        assert client.facts("write", {})["isWritten"]
        saved = client.facts("save", {})
    labels = f"out/map.{'mask' if mode == 'object' else 'labels'}.tif"
    assert tifffile.TiffFile(labels).pages[0].tags[33550].value == (2, 2, 0)
    assert_the_command_repeats(saved, labels)


def test_a_volume_is_marked_on_one_slice_and_labelled_on_all(serve):
    volume = torch.stack([photo(seed=seed)[0] for seed in range(4)]).mul(9000).clamp(min=0)
    tifffile.imwrite("v.tif", volume.numpy().astype("u2"), imagej=True, metadata={"axes": "ZYX"})
    with serve("v.tif") as client:
        assert "volume" in client.layer()[0]["hint"]
        client.sheet["mode"] = "classes"
        mark(client, z=2)
        assert [client.layer("marks", z=z)[1].max() for z in (1, 2)] == [0, 2]
        assert iou(client.layer(z=0)[1][0] == 1, disc()) > 0.85
        saved = client.facts("save", {})
    assert_the_command_repeats(saved, "out/v.labels.tif")


def test_each_moment_of_a_time_lapse_has_marks_of_its_own(serve):
    frames = torch.stack([photo()[0], photo()[0].flip(0)]).numpy()
    tifffile.imwrite("t.tif", frames, imagej=True, metadata={"axes": "TYX"})
    with serve("t.tif") as client:
        client.sheet["time"] = 1
        mark(client)
        assert client.layer("marks", time=0)[1].max() == 0
        client.facts("save", {})
    assert iou(io.read_labels("out/t.t1.mask.png") > 0, disc().flip(0)) > 0.9


def test_contrast_and_channels_of_a_dim_cube_with_a_hot_pixel(serve):
    cube = (np.arange(48) * np.arange(1, 7)[:, None, None] + np.zeros((40, 1))).astype("u2")
    cube[:, 0, 0] = 60000
    np.save("cube.npy", np.moveaxis(cube, 0, 2))
    with serve("cube.npy") as client:
        assert client.facts("sheet")["channels"] == 6
        plain, bright = (
            np.array(Image.open(BytesIO(client.ask("image", channels="5,0,0", low=0, high=x)[1])))
            for x in (1, 0.5)
        )
    np.testing.assert_allclose(plain[9, :, 0], np.linspace(0, 255, 48), atol=1)
    np.testing.assert_allclose(bright[9, :, 1], np.linspace(0, 510, 48).clip(0, 255), atol=1)


@pytest.mark.parametrize("mode", ["object", "classes"])
def test_a_backbone_is_used_in_both_modes(serve, mode):
    network, seen = torch.nn.Conv2d(3, 8, 14, 14), []
    network.register_forward_hook(lambda *_: seen.append(1))
    with serve(backbone=network) as client:
        client.sheet["mode"] = mode
        for row in (19, 20, 21):
            mark(client)
            client.stroke(1, (24, row))
            assert iou(client.layer()[1][0] == 1, disc()) > 0.8
    assert len(seen) == 1


def test_inputs_are_never_written_over_and_our_files_never_become_inputs(serve):
    io.write_image("in/a.jpg", photo())
    before = {path: path.read_bytes() for path in Path("in").iterdir()}
    with serve(output="in") as client:
        for client.sheet["picture"] in (0, 1):
            mark(client)
            client.facts("save", {})
    with serve(output="in") as client:
        assert client.facts("workspace")["pictures"] == ["a.jpg", "a.png"]
    assert all(path.read_bytes() == content for path, content in before.items())
    assert len(list(Path("in").glob("*.mask.png"))) == 2


def test_a_link_in_the_output_does_not_lead_writes_out_of_it(serve, folder):
    io.write_image("in/deeper/b.png", photo())
    for name in ("out", "elsewhere"):
        Path(name).mkdir()
    Path("out/deeper").symlink_to(folder / "elsewhere")
    with serve() as client:
        assert b"leads out" in client.ask("sheet", picture=1)[1]


def test_marks_that_do_not_fit_are_reported_and_left_alone(serve):
    io.write_labels("out/a.object-marks.png", torch.ones(3, 3, dtype=torch.int64))
    with serve() as client:
        assert b"a.object-marks.png" in client.ask("edit", {"kind": "clear", "id": 1})[1]
    assert io.read_labels("out/a.object-marks.png").shape == (3, 3)


def test_a_failed_write_is_told_and_made_up_for(serve, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    edit = {"kind": "stroke", "id": 1, "value": 1, "radius": 0.5, "z": 0, "points": [[3.5, 4.5]]}
    with serve() as client:
        with monkeypatch.context() as patch:
            patch.setattr(io, "write_labels", full)
            assert b"No space" in client.ask("edit", edit)[1]
        assert client.facts("edit", edit)["version"] == 1
    assert io.read_labels("out/a.object-marks.png").nonzero().tolist() == [[4, 3]]


def test_settings_of_format_1_open_and_later_ones_are_refused(serve):
    Path("out").mkdir()
    stored = shutil.copy(STORED / "paint-1.json", Path("out/gpuseg-paint.json"))
    with serve() as client:
        assert client.facts("sheet")["box"] == [8, 4, 40, 36]
        found = client.facts("workspace")
    assert (found["mode"], found["classes"][2]["name"]) == ("classes", "Zytoplasma ü")
    stored.write_text('{"format_version": 3}')
    with pytest.raises(gpuseg.InputError, match="version 3; upgrade"), serve():
        pass


def test_a_newer_solve_ends_an_older_one():
    solver, began, ended = Solver(torch.device("cpu"), None), threading.Event(), []

    def endless():
        try:
            with solver.turn():
                began.set()
                gpuseg.segsalsa(photo(), tol=0, max_iter=10**9)
        except SupersededError:
            ended.append(True)

    (older := threading.Thread(target=endless, daemon=True)).start()
    began.wait()
    with solver.turn():
        older.join(60)
    solver.close()
    assert ended


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [("missing -o out", 1, "no picture"), ("in -o in/a.png", 2, "no folder")],
)
def test_a_wrong_call_is_named(folder, capsys, line, code, cause):
    assert run(["paint", *line.split()]) == code
    assert cause in capsys.readouterr().err
