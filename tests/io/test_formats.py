"""Each format, as the library that people save it with writes it."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.io import savemat
from spectral.io import envi

import gpuseg
from gpuseg import io
from tests.scenes import as_bytes, photo

RGB = as_bytes(photo(18, 20)[None])[0]
STACK = np.arange(5 * 6 * 7, dtype=np.uint16).reshape(5, 6, 7)


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def cube(path, interleave):
    envi.save_image(f"{path}.hdr", RGB, interleave=interleave, ext="")


def palette(path):
    colors, indices = np.unique(RGB.reshape(-1, 3), axis=0, return_inverse=True)
    table = np.zeros((3, 2**16), np.uint16)
    table[:, : len(colors)] = colors.T.astype(np.uint16) * 257
    tifffile.imwrite(path, indices.reshape(18, 20).astype(np.uint16), colormap=table)


WRITERS = {
    "bmp": lambda path: Image.fromarray(RGB).save(path, "BMP"),
    "webp": lambda path: Image.fromarray(RGB).save(path, "WEBP", lossless=True),
    "tiled": lambda path: tifffile.imwrite(path, RGB, tile=(16, 16), compression="zstd"),
    "planar": lambda path: tifffile.imwrite(
        path, RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    ),
    "palette": palette,
    "big-endian float": lambda path: tifffile.imwrite(
        path, RGB.astype(">f4"), photometric="rgb", bigtiff=True
    ),
    "opaque": lambda path: tifffile.imwrite(path, np.dstack([RGB, 0 * RGB[..., 0] + 255])),
    "ome": lambda path: tifffile.imwrite(
        path, RGB.transpose(2, 0, 1), ome=True, photometric="minisblack", metadata={"axes": "CYX"}
    ),
    "npz": lambda path: np.savez_compressed(path.open("wb", 0), picture=RGB, bands=np.arange(3)),
    "mat": lambda path: savemat(path, {"picture": RGB, "title": "a"}, appendmat=False),
    "mat 7.3": lambda path: matlab_73(path, picture=RGB),
    "bil": lambda path: cube(path, "bil"),
    "bsq": lambda path: cube(path, "bsq"),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_lossless_form_gives_the_same_pixels_whatever_its_suffix(tmp_path, form):
    WRITERS[form](tmp_path / "picture.jpg")
    assert np.array_equal(io.read_image(tmp_path / "picture.jpg").permute(1, 2, 0), RGB)


def test_white_is_zero_and_premultiplied_alpha(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.uint8([[0, 200]]), photometric="miniswhite")
    assert io.read_image(tmp_path / "a.tif").tolist() == [[[255, 55]]]
    tifffile.imwrite(
        tmp_path / "a.tif", np.uint8([[[100, 0, 0, 155]] * 2]), extrasamples=["assocalpha"]
    )
    assert io.read_image(tmp_path / "a.tif")[:, 0, 0].tolist() == [200, 100, 100]


def test_pages_are_never_guessed(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK, metadata=None)
    with pytest.raises(gpuseg.InputError, match=r"5 pages.*--pages.*depth, time, channels"):
        io.read_image(path)
    expected = {"depth": STACK[None], "time": STACK[:, None], "channels": STACK, 3: STACK[3:4]}
    for pages, array in expected.items():
        assert np.array_equal(io.read_image(path, pages=pages), array)
    with pytest.raises(gpuseg.InputError, match="no page 5"):
        io.read_image(path, pages=5)


def test_an_animation_and_an_archive_say_what_they_hold(tmp_path):
    first, second = (Image.fromarray(page.astype(np.uint8)) for page in STACK[:2])
    first.save(tmp_path / "a.gif", save_all=True, append_images=[second])
    with pytest.raises(gpuseg.InputError, match=r"2 frames.*--pages"):
        io.read_image(tmp_path / "a.gif")
    assert np.array_equal(io.read_image(tmp_path / "a.gif", pages=1)[0], STACK[1])
    np.savez(tmp_path / "a.npz", x=STACK, y=RGB)
    with pytest.raises(gpuseg.InputError, match=r"x \(5, 6, 7\), y \(18, 20, 3\).*FILE:NAME"):
        io.read_image(tmp_path / "a.npz")
    assert np.array_equal(io.read_image(tmp_path / "a.npz", variable="x", pages="depth")[0], STACK)


def test_ome_states_depth_and_the_size_of_a_voxel(tmp_path):
    sizes = {"PhysicalSizeZ": 3.0, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.25}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "ZYX", **sizes})
    loaded = io.images.load(tmp_path / "a.ome.tif", io.content.Request())
    assert (loaded.values.shape, loaded.spacing) == ((1, 5, 6, 7), (3, 0.5, 0.25))


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    trap = np.full((2, 2), Trap())
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", trap)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(gpuseg.InputError, match="pickle"):
            io.read_image(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("form", WRITERS)
def test_the_size_limit_holds_for_every_format(tmp_path, form):
    WRITERS[form](tmp_path / "a.png")
    with pytest.raises(gpuseg.InputError, match=r"limit of 300.*--max-values"):
        io.read_image(tmp_path / "a.png", max_values=300)


def test_a_header_that_states_a_huge_size_is_refused_before_decoding(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    content = bytearray((tmp_path / "a.png").read_bytes())
    struct.pack_into(">II", content, 16, 90_000, 90_000)
    struct.pack_into(">I", content, 29, zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(gpuseg.InputError, match=r"\(90000, 90000, 3\)"):
        io.read_image(tmp_path / "a.png")


@pytest.mark.parametrize("suffix", [".tif", ".npy", ".nii", ".nii.gz"])
def test_the_labels_of_a_volume_come_back_exactly(tmp_path, suffix):
    labels = torch.from_numpy(STACK.astype(np.int64)) * 400
    io.write_labels(tmp_path / f"a{suffix}", labels)
    assert torch.equal(io.read_labels(tmp_path / f"a{suffix}"), labels)


HEADER = """ENVI
description = {Évora, in µm}
samples = 7
Lines = 5
bands = 6
data type = 12
interleave = Bil
byte order = 0
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["a.hdr", "a.IMG"])
def test_an_envi_header_may_have_any_encoding_and_case(tmp_path, encoding, name):
    (tmp_path / "a.hdr").write_text(HEADER, encoding, newline="\r\n")
    STACK.astype("<u2").tofile(tmp_path / "a.IMG")
    np.testing.assert_array_equal(io.read_image(tmp_path / name), STACK.transpose(1, 0, 2))


def test_a_preview_beside_an_envi_header_stays_a_picture(tmp_path):
    (tmp_path / "a.hdr").write_text(HEADER, "utf-8")
    Image.fromarray(RGB).save(tmp_path / "a.png")
    np.testing.assert_array_equal(io.read_image(tmp_path / "a.png").permute(1, 2, 0), RGB)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Lines", "rows", "does not state lines"),
        ("Bil", "bxl", "bxl"),
        ("", "", "no values such as a.img"),
    ],
)
def test_a_faulty_envi_header_names_the_cause(tmp_path, old, new, cause):
    (tmp_path / "a.hdr").write_text(HEADER.replace(old, new), "utf-8")
    with pytest.raises(gpuseg.InputError, match=cause):
        io.read_image(tmp_path / "a.hdr")
