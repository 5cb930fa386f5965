import json
from pathlib import Path

import pytest

from gpuseg import io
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
