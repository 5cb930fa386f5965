import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps
from scipy.io import savemat

from gpuseg import InputError, io
from gpuseg.storage.files import writing

DEEP = np.random.default_rng(0).integers(0, 65536, (5, 7, 3), dtype=np.uint16)
WRITERS = {
    "png": lambda stream: stream.write(imagecodecs.png_encode(DEEP)),
    "tiff": lambda stream: tifffile.imwrite(stream, DEEP),
    "planar": lambda stream: tifffile.imwrite(
        stream, DEEP.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    ),
    "npy": lambda stream: np.save(stream, DEEP),
    "mat": lambda stream: savemat(stream, {"cube": DEEP, "wavelengths": [1, 2, 3]}),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_all_16_bits_arrive_whatever_the_suffix_says(tmp_path, kind):
    with writing(tmp_path / "图 1.JPG") as stream:
        WRITERS[kind](stream)
    np.testing.assert_array_equal(io.read_image(tmp_path / "图 1.JPG"), DEEP.transpose(2, 0, 1))


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_are_read_upright(tmp_path, suffix, orientation):
    image = Image.fromarray((DEEP >> 8).astype(np.uint8))
    image.getexif()[274] = orientation
    image.save(tmp_path / f"a.{suffix}", exif=image.getexif())
    found = io.read_image(tmp_path / f"a.{suffix}").permute(1, 2, 0)
    np.testing.assert_array_equal(found, ImageOps.exif_transpose(image))


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_transparency_is_laid_over_white(tmp_path, suffix):
    Image.fromarray(np.uint8([[[10, 20, 30, 255], [10, 20, 30, 0]]])).save(tmp_path / f"a.{suffix}")
    assert io.read_image(tmp_path / f"a.{suffix}")[:, 0].T.tolist() == [[10, 20, 30], [255] * 3]


@pytest.mark.parametrize("suffix", [".png", ".TIF", ".npy"])
@pytest.mark.parametrize("top", [1, 255, 256, 65535])
def test_labels_round_trip(tmp_path, suffix, top):
    labels = torch.tensor([[0, 1, top], [top, 0, 1]])
    io.write_labels(tmp_path / f"a{suffix}", labels)
    assert torch.equal(io.read_labels(tmp_path / f"a{suffix}"), labels)


def test_labels_are_a_palette_picture_and_a_mask_is_0_and_255(tmp_path):
    io.write_labels(tmp_path / "a.png", torch.tensor([[0, 3]]))
    io.write_labels(tmp_path / "b.png", torch.tensor([[False, True]]))
    with Image.open(tmp_path / "a.png") as labels, Image.open(tmp_path / "b.png") as mask:
        assert (labels.mode, np.array(labels).tolist()) == ("P", [[0, 3]])
        assert (mask.mode, np.array(mask).tolist()) == ("L", [[0, 255]])


@pytest.mark.parametrize(
    ("name", "value"), [("a.jpg", 1), ("a.png", -1), ("a.png", 70_000), ("a.png", 0.5)]
)
def test_labels_that_would_not_survive_are_refused(tmp_path, name, value):
    with pytest.raises(InputError):
        io.write_labels(tmp_path / name, torch.tensor([[value]]))
    assert not any(tmp_path.iterdir())


def test_an_ambiguous_mat_file_lists_its_arrays(tmp_path):
    savemat(tmp_path / "a.mat", {"image": DEEP, "truth": DEEP[..., 0]})
    with pytest.raises(InputError, match=r"image \(5, 7, 3\), truth \(5, 7\).*variable="):
        io.read_image(tmp_path / "a.mat")
    assert io.read_labels(tmp_path / "a.mat", variable="truth").shape == (5, 7)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    with pytest.raises(InputError, match="pickle"):
        io.read_image(tmp_path / "a.npy")


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def interrupted():
        with writing(tmp_path / "a.png") as stream:
            stream.write(b"half")
            raise KeyboardInterrupt

    (tmp_path / "a.png").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
