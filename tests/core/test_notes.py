import ast
import json
import pickle
import re
from pathlib import Path

import pytest
import tifffile

import gpuseg
from gpuseg.cli.main import run
from gpuseg.pipelines.background import options as background_options
from gpuseg.pipelines.text import scans
from tests.contract.methods import strokes
from tests.scenes import agreement, disc, photo, randn

ROOT = Path(__file__).parents[2]


def counts(offset=2000):
    """A sensor's picture of a disc."""
    return (offset + 400 * disc() + 30 * randn(40, 48)).round()


def framed(image, value):
    image = image.clone()
    image[..., :4, :] = image[..., :, :4] = value
    return image


def kinds(result):
    return [note.kind for note in result.notes]


def test_an_ordinary_picture_has_no_notes():
    assert gpuseg.sat(photo(), 2).notes == ()


@pytest.mark.parametrize(
    ("image", "kind"),
    [
        (framed(counts(), 0), "padding"),
        (framed(counts(-900), -2000), "padding"),
        (framed(counts(), -9999), "nodata"),
    ],
)
def test_a_guess_is_noted_with_the_option_that_turns_it_off(image, kind):
    with pytest.warns(UserWarning, match="counts as missing"):
        result = gpuseg.sat(image, 2)
    assert (
        kinds(result)
        == kinds(result.recluster(3))
        == kinds(pickle.loads(pickle.dumps(result)))
        == [kind]
    )
    assert "value_range" in result.notes[0].message
    assert agreement(result.labels == 1, disc()) > 0.99
    stated = gpuseg.sat(gpuseg.Raster(image, value_range=(-10_000, 3000)), 2)
    assert (stated.notes, int(stated.labels.min())) == ((), 0)


@pytest.mark.parametrize("code", [0, -2000, -9999])
@pytest.mark.filterwarnings("ignore:.*lies under your marks")
def test_what_is_marked_or_boxed_is_never_made_missing(code):
    image = framed(counts(), code)
    marks = strokes(image)
    marks[-2:] = 2
    for method in (gpuseg.classify, gpuseg.dncut):
        labels = method(image, marks).labels
        assert labels.min() >= 0
        assert agreement(labels == labels[20, 24], disc()) > 0.97
    for cut in (gpuseg.cutout(image, marks), gpuseg.cutout(image, box=(2, 2, 44, 38))):
        assert not any("missing" in note.message for note in cut.notes)
        assert agreement(cut.mask, disc()) > 0.97


def test_a_stream_gives_a_note_to_the_result_that_it_arose_in():
    with pytest.warns(UserWarning, match="-9999"):
        results = list(gpuseg.video.segment([framed(counts(), -9999)] * 3, 2))
    assert [kinds(result) for result in results] == [["nodata"], [], []]


def test_json_names_each_files_own_guesses(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in/a.tif", counts().numpy())
    tifffile.imwrite(tmp_path / "in/b.tif", framed(counts(), -9999).numpy())
    assert (
        run(["segment", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "-k", "2", "--json"])
        == 0
    )
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [[guess["kind"] for guess in line["guesses"]] for line in lines] == [[], ["nodata"]]
    assert "--value-range" in lines[1]["notes"][0]


def test_the_manual_lists_every_kind_of_guess_and_no_other():
    recorded = {scans.NOTE_KIND, *background_options._GUESSES}
    for path in (ROOT / "gpuseg").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.Call) or not node.args:
                continue
            name = ast.unparse(node.func).removeprefix("notes.")
            if name in ("record", "record_and_warn", "Note", "_Sentinel") and isinstance(
                node.args[0], ast.Constant
            ):
                recorded.add(node.args[0].value)
    table = (ROOT / "docs/guesses.md").read_text("utf-8")
    assert recorded == set(re.findall(r"^\| `(\w+)`", table, re.MULTILINE))


@pytest.mark.parametrize("level", range(4, 20, 2))
@pytest.mark.filterwarnings("ignore:.*does not set the scale")
def test_a_bright_patch_does_not_make_the_channels_unequal(level):
    image = photo(64, 80) + 0.001 * randn(3, 64, 80)
    image[:, :6, :6] = level
    assert "channel_scale" not in kinds(gpuseg.smooth(image))
