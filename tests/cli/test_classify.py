import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from gpuseg import io
from tests.contract.methods import strokes
from tests.scenes import agreement, disc, photo

MARKS, TRUTH = strokes(photo()), 2 - disc().long()


def test_paint_lines_up_with_a_rotated_photograph_and_the_model_serves_again(cli):
    exif = Image.Exif()
    exif[274] = 6
    with Image.open("a.png") as upright:
        upright.rotate(90, expand=True).save("turned.jpg", exif=exif, quality=95)
    Image.fromarray(np.uint8([[255, 255, 255], [255, 0, 0], [0, 0, 255]])[MARKS]).save("marks.png")
    code, _, errors = cli("classify turned.jpg marks.png -o b.png --save-model cat.safetensors")
    assert code == 0
    assert "#ff0000 is class 1, #0000ff is class 2" in errors
    assert cli("classify a.png turned.jpg --model cat.safetensors -o out")[0] == 0
    for name in ("b.png", "out/a.png", "out/turned.png"):
        assert agreement(io.read_labels(name), TRUTH) > 0.97


def test_a_cube_and_its_marks_in_one_mat_file(cli):
    savemat("a.mat", {"cube": photo().repeat(9, 1, 1).permute(1, 2, 0).numpy(), "marks": MARKS})
    assert cli("classify a.mat:cube a.mat:marks -o b.npy --preview")[0] == 0
    assert agreement(io.read_labels("b.npy"), TRUTH) > 0.98


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("a.png -o out", 2, "scribbles"),
        ("a.png small.png -o small.png", 2, "overwritten"),
        ("a.png small.png -o out --save-model a.png", 2, "overwritten"),
        ("a.png small.png -o out", 1, "size"),
        ("a.png gone.png -o out", 1, "gone.png"),
        ("a.png --model small.png -o out", 1, "cannot read small.png"),
        ("a.png --model small.png -o out --locality 2", 2, "--locality"),
        ("a.png small.png -o out --value-scale 2", 2, "--value-scale"),
    ],
)
def test_faults_get_one_line(cli, line, code, cause):
    Image.fromarray(MARKS[1:].astype(np.uint8)).save("small.png")
    found, _, errors = cli(f"classify {line}")
    assert (found, len(errors.splitlines())) == (code, 1)
    assert cause in errors


def test_a_model_takes_the_files_type_or_a_stated_scale(cli):
    Image.fromarray(MARKS.astype(np.uint8)).save("marks.png")
    counts = (3000 * photo()[0]).numpy().astype(np.uint16)
    for name, picture in (("deep", counts), ("empty", counts[:6] // 2), ("tenth", counts // 10)):
        Image.fromarray(picture).save(f"{name}.png")
    assert cli("classify deep.png marks.png -o b.png --save-model m.safetensors")[0] == 0
    assert cli("classify empty.png --model m.safetensors -o c.png")[0] == 0
    assert (io.read_labels("c.png") == 2).all()
    assert cli("classify tenth.png --model m.safetensors --value-scale 10 -o d.png")[0] == 0
    assert agreement(io.read_labels("d.png"), TRUTH) > 0.97
