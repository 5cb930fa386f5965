"""Pages and frames: of faxes, slides, animations and clips that a player mirrors."""

import struct
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from PIL import Image

from gpuseg import InputError, io
from tests.scenes import as_bytes, passing_box, write_clip

NOISE = np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8)


@pytest.mark.parametrize("mode", ["L", "CMYK"])
@pytest.mark.parametrize("sizes", [(40, 25, 40), (64, 32, 16), (20, 20, 30, 20), (20, 20)])
def test_each_page_of_a_tiff_has_the_number_that_pillow_gives_it(tmp_path, mode, sizes):
    pages = [Image.fromarray(NOISE[:n, :n] + i).convert(mode) for i, n in enumerate(sizes)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    for number, page in enumerate(pages):
        found = io.read_image(tmp_path / "a.tif", pages=number).permute(1, 2, 0).squeeze()
        assert np.array_equal(found, page if mode == "L" else page.convert("RGB"))
    if sizes == (64, 32, 16):
        assert "reduced copies" in str(io.read_raster(tmp_path / "a.tif").notes)
        return
    with pytest.raises(InputError, match=f"{len(sizes)} pages"):
        io.read_image(tmp_path / "a.tif")


def test_each_page_of_two_stacks_in_one_tiff_can_be_reached(tmp_path):
    stacks = [NOISE[:2, :, :1].reshape(2, 8, 8), NOISE[:2, :25, 1].reshape(2, 5, 5)]
    for stack in stacks:
        tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", append=True)
    for number, page in enumerate([*stacks[0], *stacks[1]]):
        assert np.array_equal(io.read_image(tmp_path / "a.tif", pages=number)[0], page)


def test_a_slide_is_its_full_size_alone(tmp_path):
    head, options = "Aperio Image Library v12\r\n", {"photometric": "rgb", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.svs") as file:
        file.write(NOISE, tile=(16, 16), description=head + "64x64|MPP = 0.499|a = b", **options)
        file.write(NOISE[::5, ::5], description=head + "64x64 -> 13x13", **options)
        file.write(NOISE[::4, ::4], tile=(16, 16), description=head + "64x64 -> 16x16", **options)
        file.write(NOISE[:9, :7], subfiletype=1, description=head + "label 7x9", **options)
    slide = io.read_raster(tmp_path / "a.svs")
    assert np.array_equal(slide.values.permute(1, 2, 0), NOISE)
    assert (slide.spacing, slide.geometry.unit) == ((0.499, 0.499), "µm")
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(NOISE[:9], photometric="rgb", metadata={"Name": "macro image"})
        file.write(NOISE, photometric="rgb")
    assert np.array_equal(io.read_image(tmp_path / "a.ome.tif").permute(1, 2, 0), NOISE)


def chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def apng(frames):
    """Each frame is its 16-bit RGBA pixels, its left edge, its dispose_op and its blend_op."""
    height, width, _ = frames[0][0].shape
    chunks = [chunk(b"IHDR", struct.pack(">II5B", width, height, 16, 6, 0, 0, 0))]
    chunks.append(chunk(b"acTL", struct.pack(">II", len(frames), 0)))
    for number, (pixels, left, *operations) in enumerate(frames):
        fields = (max(2 * number - 1, 0), *pixels.shape[1::-1], left, 0, 1, 10, *operations)
        chunks.append(chunk(b"fcTL", struct.pack(">5I2H2B", *fields)))
        data = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
        later = chunk(b"fdAT", struct.pack(">I", 2 * number) + data)
        chunks.append(later if number else chunk(b"IDAT", data))
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunks) + chunk(b"IEND", b"")


def test_an_animated_png_keeps_16_bits(tmp_path):
    def pixels(*levels, alpha=65535):
        return np.array([[[level, level + 1, level + 2, alpha] for level in levels]])

    frames = [
        (pixels(1001, 2001), 0, 0, 0),
        (pixels(7001, alpha=13107), 1, 2, 1),  # A fifth opaque, laid over, and then taken back.
        (pixels(301), 0, 0, 0),
    ]
    (tmp_path / "a.png").write_bytes(apng(frames))
    shown = [pixels(1001, 2001), pixels(1001, 3001), pixels(301, 2001)]
    expected = np.stack(shown)[..., :3].transpose(0, 3, 1, 2)
    assert np.array_equal(io.read_image(tmp_path / "a.png", pages="time"), expected)
    assert np.array_equal(io.read_image(tmp_path / "a.png", pages=2), expected[2])
    assert np.array_equal(list(map(np.asarray, io.read_video(tmp_path / "a.png"))), expected)


def test_a_deep_heic_that_is_opaque_is_not_laid_over_white(tmp_path):
    pixels = np.zeros((16, 16, 4), np.uint16)
    pixels[..., 3] = 65535
    file = pillow_heif.from_bytes("RGBA;16", (16, 16), pixels.tobytes())
    file.save(tmp_path / "a.heic", quality=-1, chroma=444, matrix_coefficients=0)
    raster = io.read_raster(tmp_path / "a.heic")
    assert not raster.notes
    assert not raster.values.numpy().any()


@pytest.mark.parametrize("x_sign", [1, -1])
@pytest.mark.parametrize("y_sign", [1, -1])
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_each_display_matrix_puts_pixels_where_it_says(tmp_path, order, x_sign, y_sign):
    path = tmp_path / "a.mp4"
    write_clip(path, as_bytes(passing_box(2, noise=0.05)[0]))
    plain, content = next(iter(io.read_video(path))).numpy(), path.read_bytes()
    matrix = np.diag([x_sign, y_sign])[order]
    (a, b), (c, d) = (matrix << 16).tolist()
    at = content.index(b"tkhd") + 44
    packed = struct.pack(">9i", a, b, 0, c, d, 0, 0, 0, 1 << 30)
    path.write_bytes(content[:at] + packed + content[at + 36 :])
    # ISO 14496-12, 6.2.2: the row (x, y) is multiplied by the matrix.
    y, x = np.indices(plain.shape[1:])
    moved = np.dstack([x, y]) @ matrix
    moved -= moved.min((0, 1))
    shown = next(iter(io.read_video(path))).numpy()
    assert np.array_equal(shown[:, moved[..., 1], moved[..., 0]], plain)


def test_opacity_needs_a_format_that_holds_it(tmp_path):
    with pytest.raises(InputError, match=r"\.jpg file holds no opacity"):
        io.write_image(tmp_path / "a.jpg", torch.rand(3, 4, 5), opacity=torch.ones(4, 5))
    with pytest.raises(InputError, match=r"opacity has shape \(5, 4\)"):
        io.write_image(tmp_path / "a.png", torch.rand(3, 4, 5), opacity=torch.ones(5, 4))
    assert not list(tmp_path.iterdir())


def test_pages_that_halve_are_not_dropped_once_they_are_called_pages(tmp_path):
    pages = [Image.new("L", (side, side), side) for side in (64, 32, 16)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    with pytest.raises(InputError, match=r"3 pages differ.*number of one"):
        io.read_raster(tmp_path / "a.tif", pages="time")
