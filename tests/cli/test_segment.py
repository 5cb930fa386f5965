import json
from pathlib import Path

import numpy as np
import pytest
import torch

from gpuseg import io
from gpuseg.cli.main import run
from gpuseg.metrics import dice
from tests.scenes import disc, photo


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("[!.]*.*"))


def test_one_picture_with_preview_and_facts(cli):
    code, out, _ = cli("segment a.png -o out/b.png -k 2 --preview --json")
    assert code == 0
    assert dice(io.read_labels("out/b.png"), disc()) > 0.99
    assert io.read_image("out/b.preview.png").shape == (3, 40, 48)
    assert json.loads(out).items() >= {"input": "a.png", "regions": 2, "converged": True}.items()


def test_bad_files_get_one_line_each_and_do_not_stop_the_rest(cli):
    Path("text.png").write_text("hello")
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:900])
    code, out, errors = cli("segment gone.png text.png cut.png a.png -o out --json")
    assert code == 1
    assert names("out") == ["a.png"]
    assert ["error" in json.loads(line) for line in out.splitlines()] == [True, True, True, False]
    assert len(errors.splitlines()) == 4
    assert "gone.png: No such file" in errors


def test_no_output_overwrites_another_and_a_second_run_ignores_the_first(cli):
    for name in ("a.jpg", "b.png", "b.preview.png", "deep/a.PNG"):
        io.write_image(name, photo())
    for _ in range(2):
        assert cli("segment . -o out --preview")[0] == 0
        assert len(names("out")) == 10
    assert {"a.jpg.png", "a.png.png", "b.png", "deep/a.png"} < set(names("out"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("segment a.png", "--output"),
        ("segment a.png -o out -k 0", "-k"),
        ("segment a.png -o out --fidelity nan", "--fidelity"),
        ("segment a.png -o out --colour", "--colour"),
        ("segment a.png -o out --method magic", "magic"),
        ("segment a.png -o out --device gpu0", "--device"),
        ("segment a.png -o out.jpg", ".jpg"),
        ("segment a.png b.png -o out.png", "folder"),
        ("segment a.png -o .", "overwritten"),
        ("segment a.png -o out --roi gone.png", "gone.png"),
        ("text a.png -o out --dpi 100", "PDF"),
        ("text a.png -o out --preset document --stroke 9", "--stroke"),
        ("video a.png -o out --task text -k 3", "-k"),
        ("video a.png -o out --task text --camera static", "--camera"),
        ("classify a.png -o out --model m --locality 1", "--locality"),
        ("cutout a.png -o out --box 1 1 9 9 --object-color red", "--object-color"),
        ("sgment", "sgment"),
    ],
)
def test_a_wrong_call_gets_one_line_and_writes_nothing(cli, line, cause):
    code, _, errors = cli(line)
    assert (code, len(errors.splitlines()), names(".")) == (2, 1, ["a.png"])
    assert cause in errors


def test_demo(cli):
    assert cli("demo")[0] == 0
    assert io.read_image("demo.png").shape[2] > 3 * 512


@pytest.mark.parametrize("method", ["ncut", "pfe", "hierarchy"])
def test_other_methods(cli, method):
    assert cli(f"segment a.png -o b.png -k 2 --method {method} --preview")[0] == 0
    assert dice(io.read_labels("b.png"), disc()) > 0.95


def test_a_region_of_interest_and_declared_nan_become_gaps(cli):
    values = photo()[0].numpy()
    values[:4] = np.nan
    np.save("b.npy", values)
    assert "--nodata nan" in cli("segment b.npy -o b.png")[2]
    io.write_labels("roi.png", np.broadcast_to(np.arange(48) < 40, (40, 48)))
    assert cli("segment b.npy -o b.png -k 2 --nodata nan --roi roi.png --regions")[0] == 0
    expected = disc().long()
    expected[:4] = expected[:, 40:] = -1
    assert io.read_labels("b.png").equal(expected)
    assert len(Path("b.regions.csv").read_text("utf-8").splitlines()) == 3


def test_control_codes_in_a_name_stay_text(cli):
    Path("a.png").rename("a\x1b[2J.png")
    code, _, errors = cli("segment . -o out")
    assert (code, "\x1b" in errors, "a\\x1b[2J.png" in errors) == (0, False, True)


def test_an_nrrd_volume_gets_nrrd_labels_that_evaluate_pairs_with_a_segmentation(tmp_path, capsys):
    truth = torch.zeros(4, 12, 14, dtype=torch.int64)
    truth[:, 3:9, 4:10] = 1
    io.write_labels(tmp_path / "scans/a.nrrd", 100 * truth + 7)
    io.write_labels(tmp_path / "truth/a.seg.nrrd", truth)
    for output in ("labels", "one.nrrd"):
        source = "scans" if output == "labels" else "scans/a.nrrd"
        assert (
            run(["segment", str(tmp_path / source), "-o", str(tmp_path / output), "-k", "2"]) == 0
        )
    for written in ("labels/a.nrrd", "one.nrrd"):
        assert torch.equal(io.read_labels(tmp_path / written).long(), truth)
    capsys.readouterr()
    assert run(["evaluate", str(tmp_path / "labels"), str(tmp_path / "truth"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["covering"]["ods"] == 1
