import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFilter
from skimage import data

from gpuseg import InputError, io

PHOTO = data.chelsea()[:120, :160]
# In the order in which they are numbered.
PAINTS = [(250, 10, 30), (20, 230, 40), (0, 40, 255)]


def painted(background, softness):
    canvas = background.convert("RGBA")
    for index, color in enumerate(PAINTS):
        stroke = Image.new("L", canvas.size)
        ImageDraw.Draw(stroke).line([(20, 20 + 35 * index), (140, 28 + 35 * index)], 255, 9)
        layer = Image.new("RGBA", canvas.size, color)
        layer.putalpha(stroke.filter(ImageFilter.GaussianBlur(softness)))
        canvas = Image.alpha_composite(canvas, layer)
    return canvas


BACKGROUNDS = {
    "transparent": Image.new("RGBA", (160, 120)),
    "white": Image.new("RGB", (160, 120), "white"),
    "black": Image.new("RGB", (160, 120)),
    "photograph": Image.fromarray(PHOTO),
}


@pytest.mark.parametrize("softness", [0, 2])
@pytest.mark.parametrize(
    ("background", "suffix"),
    [
        *((g, "png") for g in BACKGROUNDS),
        ("transparent", "tif"),
        ("white", "jpg"),
        ("photograph", "jpg"),
        ("white", "gif"),
    ],
)
def test_each_colour_of_paint_is_one_class(tmp_path, background, suffix, softness):
    canvas = painted(BACKGROUNDS[background], softness)
    (canvas if background == "transparent" else canvas.convert("RGB")).save(
        tmp_path / f"a.{suffix}"
    )
    found = io.read_scribbles(
        tmp_path / f"a.{suffix}", image=torch.from_numpy(PHOTO).permute(2, 0, 1)
    )
    classes = found.marks[[24, 59, 94], 80].tolist()
    # A palette's own numbers are preserved.
    assert (sorted(classes) if suffix == "gif" else classes) == [1, 2, 3]
    assert found.marks.max() == 3
    assert 0.7 < (found.marks > 0).sum() / (3 * 120 * 9) < 1.2
    np.testing.assert_allclose([found.colors[value] for value in classes], PAINTS, atol=40)


def test_a_shade_between_the_ground_and_another_paint_is_its_own_class(tmp_path):
    pixels = np.full((30, 30), 255, np.uint8)
    pixels[5, 5:25], pixels[20, 5:25] = 0, 128
    Image.fromarray(pixels).save(tmp_path / "a.png")
    assert io.read_scribbles(tmp_path / "a.png").colors == {1: (0, 0, 0), 2: (128, 128, 128)}


@pytest.mark.parametrize("suffix", ["png", "tif", "npy"])
@pytest.mark.parametrize("marks", [[[0, 0, 3], [7, 0, 255]], [[1, 2, 2], [2, 2, 2]]])
def test_class_values_are_kept(tmp_path, suffix, marks):
    io.write_labels(tmp_path / f"a.{suffix}", torch.tensor(marks))
    assert io.read_scribbles(tmp_path / f"a.{suffix}").marks.tolist() == marks


def test_a_photograph_is_not_taken_for_scribbles(tmp_path):
    Image.fromarray(data.astronaut()[::4, ::4]).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="too many colours"):
        io.read_scribbles(tmp_path / "a.png")


def test_255_round_small_numbers_is_unmarked_unless_told_otherwise(tmp_path):
    numbers = np.full((20, 20), 255, np.uint8)
    numbers[2], numbers[9] = 1, 2
    Image.fromarray(numbers).save(tmp_path / "a.png")
    found = io.read_scribbles(tmp_path / "a.png")
    assert np.array_equal(found.marks, numbers % 255)
    assert "--unmarked 0" in found.notes[0]
    assert np.array_equal(io.read_scribbles(tmp_path / "a.png", unmarked=0).marks, numbers)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA"])
def test_class_numbers_are_kept_in_any_mode_by_file_and_by_image(tmp_path, mode):
    numbers = np.zeros((20, 20), np.uint8)
    numbers[2], numbers[9] = 3, 7
    image = Image.fromarray(numbers).convert(mode)
    image.save(tmp_path / "a.png")
    for source in (image, tmp_path / "a.png"):
        assert np.array_equal(io.read_scribbles(source).marks, numbers)


def test_scribbles_in_the_stored_orientation_are_turned_with_the_photograph(tmp_path):
    exif, numbers = Image.Exif(), np.zeros((120, 160), np.uint8)
    exif[274], numbers[2, :9], numbers[90] = 6, 1, 2
    Image.fromarray(PHOTO).save(tmp_path / "a.jpg", exif=exif)
    found = io.read_scribbles(Image.fromarray(numbers), image=io.read_raster(tmp_path / "a.jpg"))
    assert np.array_equal(found.marks, np.rot90(numbers, -1))
