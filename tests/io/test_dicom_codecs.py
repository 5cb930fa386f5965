"""Compressed DICOM gives the pixels that were compressed."""

import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest

from gpuseg import InputError, io
from tests.io.samples import write_dicom

SHIPPED = Path(pydicom.__file__).parent / "data/test_files"


def _lossless_jpeg(frame, bits):
    colors = {"colorspace": "RGB", "outcolorspace": "RGB"} if frame.ndim == 3 else {}
    return imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=bits, **colors)


LOSSLESS = {
    "4.57": _lossless_jpeg,
    "4.70": _lossless_jpeg,
    "4.80": lambda frame, _: imagecodecs.jpegls_encode(frame),
    "4.90": lambda frame, bits: imagecodecs.jpeg2k_encode(frame, bitspersample=bits),
    "4.110": lambda frame, _: imagecodecs.jpegxl_encode(frame, lossless=True, effort=1),
    "1.98": lambda frame, _: frame.tobytes(),
    "8.1": lambda frame, _: zlib.compress(frame.tobytes(), wbits=-15),
}


def write_compressed(path, pixels, syntax, codes, *, fragments=1, **fields):
    """Saved under a syntax of the same length that pydicom knows, which is then replaced."""
    write_dicom(path, pixels, **fields)
    data = pydicom.dcmread(path)
    data.PixelData = pydicom.encaps.encapsulate([bytes(code) for code in codes], fragments)
    data["PixelData"].VR = "OB"
    known, wanted = pydicom.uid.HTJ2K, f"1.2.840.10008.1.2.{syntax}"
    data.file_meta.TransferSyntaxUID = known
    data.save_as(path)
    path.write_bytes(path.read_bytes().replace(known.encode(), wanted.encode().ljust(23, b"\0")))
    return path


@pytest.mark.parametrize("syntax", LOSSLESS)
@pytest.mark.parametrize(("kind", "bits"), [("u1", 8), ("u2", 12), ("i2", 12), ("i2", 16)])
def test_lossless_frames_are_exact_with_their_sign(tmp_path, syntax, kind, bits):
    low = -(2 ** (bits - 1)) if kind == "i2" else 0
    pixels = np.random.default_rng(0).integers(low, low + 2**bits, (3, 9, 14)).astype(kind)
    stored = pixels.view(f"u{pixels.itemsize}") & (2**bits - 1)
    codes = [LOSSLESS[syntax](frame, bits) for frame in stored]
    path = write_compressed(tmp_path / "a", pixels, syntax, codes, fragments=2, BitsStored=bits)
    found = io.read_image(path)[0].numpy()
    assert found.dtype == pixels.dtype
    assert np.array_equal(found, pixels)


@pytest.mark.parametrize("syntax", LOSSLESS)
def test_lossless_colours_are_exact(tmp_path, syntax):
    pixels = np.random.default_rng(0).integers(0, 256, (9, 14, 3), np.uint8)
    codes = [LOSSLESS[syntax](pixels, 8)]
    path = write_compressed(tmp_path / "a", pixels, syntax, codes, shades="RGB")
    assert np.array_equal(io.read_image(path).permute(1, 2, 0), pixels)


@pytest.mark.skipif(not hasattr(imagecodecs, "htj2k_encode"), reason="it has no such encoder")
def test_high_throughput_jpeg_2000(tmp_path):
    pixels = np.random.default_rng(0).integers(-999, 999, (40, 50)).astype(np.int16)
    codes = [imagecodecs.htj2k_encode(pixels, reversible=True)]
    assert np.array_equal(
        io.read_image(write_compressed(tmp_path / "a", pixels, "4.201", codes))[0], pixels
    )


@pytest.mark.parametrize(
    ("name", "twin", "tolerance"),
    [
        ("MR_small_jpeg_ls_lossless", "MR_small", 0),
        ("SC_rgb_jpeg_gdcm", "SC_rgb_rle", 0),
        ("SC_rgb_jls_lossy_line", "SC_rgb_rle", 2),
        ("SC_rgb_jls_lossy_sample", "SC_rgb_rle", 2),
    ],
)
def test_pydicoms_samples_equal_their_twins(name, twin, tolerance):
    found = io.read_image(SHIPPED / f"{name}.dcm").movedim(0, -1).squeeze().numpy().astype(int)
    assert abs(found - pydicom.dcmread(SHIPPED / f"{twin}.dcm").pixel_array).max() <= tolerance


@pytest.mark.parametrize(
    ("name", "total"),
    [
        ("JPGExtended", 3767007),
        ("JPEG-lossy", 3767007),
        ("JPEGLSNearLossless_08", 25000),
        ("JPEGLSNearLossless_16", 6007250),
        ("GDCMJ2K_TextGBR", 59729223),
    ],
)
def test_pydicoms_samples_have_the_sum_that_gdcm_finds(name, total):
    assert io.read_image(SHIPPED / f"{name}.dcm").numpy().sum() == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("syntax", ["4.70", "4.80", "4.90", "4.110"])
def test_a_frame_that_is_cut_or_larger_than_stated_is_refused(tmp_path, syntax):
    pixels = np.random.default_rng(0).integers(0, 256, (40, 40), np.uint8)
    code = LOSSLESS[syntax](pixels, 8)
    for stated, content in ((pixels, code[: len(code) // 2]), (pixels[:8, :8], code)):
        with pytest.raises(InputError, match="cannot be decoded"):
            io.read_image(write_compressed(tmp_path / "a", stated, syntax, [content]))


def test_a_missing_frame_and_a_video_syntax_are_named(tmp_path):
    pixels = np.zeros((3, 8, 8), np.uint8)
    codes = [imagecodecs.jpegls_encode(frame) for frame in pixels[:2]]
    with pytest.raises(InputError, match="holds 2 frames"):
        io.read_image(write_compressed(tmp_path / "a", pixels, "4.80", codes))
    with pytest.raises(InputError, match="MPEG-4"):
        io.read_image(write_compressed(tmp_path / "a", pixels, "4.102", codes))
