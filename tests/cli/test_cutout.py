import numpy as np
import pytest
from PIL import Image

from gpuseg import io
from gpuseg.metrics import iou
from tests.contract.methods import strokes
from tests.scenes import disc, photo

MARKS = strokes(photo())


def test_numbers_give_a_mask_of_0_and_255(cli):
    io.write_labels("marks.png", MARKS)
    assert cli("cutout a.png marks.png -o b.png")[0] == 0
    assert iou(io.read_labels("b.png") == 255, disc()) > 0.98


@pytest.mark.parametrize(("option", "truth"), [("", disc()), ("--object-color red", ~disc())])
def test_the_central_paint_is_the_object_unless_one_is_named(cli, option, truth):
    Image.fromarray(np.uint8([[0, 0, 0], [0, 255, 0], [255, 0, 0]])[MARKS]).save("marks.png")
    assert "is object" in cli(f"cutout a.png marks.png -o b.png {option}")[2]
    assert iou(io.read_labels("b.png"), truth) > 0.98


def test_a_box_gives_the_object_on_transparency(cli):
    assert cli("cutout a.png --box 8 4 41 37 -o b.png --transparent")[0] == 0
    with Image.open("b.png") as cut, Image.open("a.png") as whole:
        assert iou(np.array(cut)[..., 3], disc()) > 0.98
        assert cut.getpixel((24, 20)) == (*whole.getpixel((24, 20)), 255)


def test_it_needs_strokes_or_a_box(cli):
    assert cli("cutout a.png -o b.png")[0] == 2


def test_a_matte_is_a_soft_rgba(cli):
    assert cli("cutout a.png -o b.png --box 8 4 40 36 --matte")[0] == 0
    alpha = io.read_image("b.png", pages="channels")[3]
    assert (alpha[20, 24], alpha[0, 0], len(alpha.unique()) > 2) == (255, 0, True)
