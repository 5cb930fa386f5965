"""Small files that claim much, and damaged headers: DICOM, NIfTI, NRRD and ENVI."""

import contextlib
import gzip
import random
import re
import tracemalloc

import nibabel
import numpy as np
import pydicom
import pytest

from gpuseg import InputError, io
from tests.io.samples import write_dicom, write_nrrd

PIXELS = np.arange(2 * 4 * 5, dtype=np.int16).reshape(2, 4, 5)
ENVI = "ENVI\nsamples = 5\nlines = 4\nbands = 2\ndata type = 2\ninterleave = bsq\n"
ROUNDS = 150
# 64 MB of zeros, as members of one gzip stream.
BOMB = gzip.compress(bytes(1 << 20)) * 64


@contextlib.contextmanager
def in_little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def refused(path, cause, **options):
    with in_little_memory(), pytest.raises(InputError, match=cause):
        io.read_raster(path, **options)


def deflate(path):
    data = pydicom.dcmread(path)
    data.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    data.save_as(path)
    return path


@pytest.mark.parametrize("side", [1, 16])
def test_a_huge_count_of_frames(tmp_path, side):
    write_dicom(tmp_path / "a", np.eye(side, dtype=np.uint8), NumberOfFrames=900_000_000)
    refused(tmp_path / "a", "over the limit")


def test_a_deflated_dicom_is_inflated_no_further_than_it_must_be(tmp_path):
    path = tmp_path / "a"
    write_dicom(path, np.zeros((5000, 5000), np.uint8))
    refused(deflate(path), "header states the shape", max_values=1000)
    for bomb in ("ICCProfile", "PixelData"):
        write_dicom(path, PIXELS, **{bomb: bytes(25_000_000)})
        refused(deflate(path), "deflated")
    write_dicom(path, PIXELS, DataSetTrailingPadding=bytes(25_000_000))
    deflate(path)
    with in_little_memory():
        assert np.array_equal(io.read_image(path)[0], PIXELS)


def test_an_element_that_claims_gigabytes(tmp_path):
    path = tmp_path / "a"
    write_dicom(path, PIXELS, ICCProfile=b"abcd")
    path.write_bytes(path.read_bytes().replace(b"\4\0\0\0abcd", b"\0\0\0\xf0abcd"))
    refused(path, "cut short")


def test_a_slide_that_claims_a_huge_size(tmp_path):
    size = {"TotalPixelMatrixRows": 10**6, "TotalPixelMatrixColumns": 10**6}
    write_dicom(tmp_path / "a", PIXELS, **size)
    refused(tmp_path / "a", "over the limit")


@pytest.mark.parametrize("encoding", ["raw", "gzip"])
def test_a_nrrd_that_claims_more_than_it_has(tmp_path, encoding):
    for sizes, cause in (("999 999 999", "cut short"), ("9999 9999 999", "over the limit")):
        write_nrrd(tmp_path / "a.nrrd", PIXELS, sizes=sizes, encoding=encoding)
        refused(tmp_path / "a.nrrd", cause)


def test_what_follows_the_values_is_not_inflated(tmp_path):
    write_nrrd(tmp_path / "a.nhdr", PIXELS)
    (tmp_path / "a.hdr").write_text(ENVI + "file compression = 1\n")
    (tmp_path / "a.raw").write_bytes(gzip.compress(PIXELS.tobytes()) + BOMB)
    image = nibabel.Nifti1Image(PIXELS, np.eye(4))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(image.to_bytes()) + BOMB)
    for name in ("a.nhdr", "a.hdr", "a.nii.gz"):
        io.read_image(tmp_path / name)  # The first read imports libraries.
        with in_little_memory():
            assert np.array_equal(io.read_image(tmp_path / name).squeeze(), PIXELS)


def test_a_nifti_that_claims_more_than_it_has_or_a_huge_extension(tmp_path):
    path, header = tmp_path / "a.nii.gz", nibabel.Nifti1Image(PIXELS, np.eye(4)).header
    header["vox_offset"] = 368 + (64 << 20)
    extension = b"\1\0\0\0" + np.int32([16 + (64 << 20), 6, 0, 0]).tobytes()
    start = gzip.compress(header.binaryblock + extension)
    path.write_bytes(start + BOMB + gzip.compress(PIXELS.tobytes("F")))
    with in_little_memory():
        assert np.array_equal(io.read_image(path)[0], PIXELS)
    header.set_data_shape((999, 999, 999))
    path.write_bytes(gzip.compress(header.binaryblock + bytes(99)))
    refused(path, "cut short")


def test_endless_text_headers(tmp_path):
    (tmp_path / "a.hdr").write_text(ENVI + "a\n" * 100_000)
    refused(tmp_path / "a.hdr", "over the limit")
    (tmp_path / "a.nrrd").write_text("NRRD0004\n#" + "a" * 5_000_000)
    with pytest.raises(InputError, match="over the limit"):
        io.read_raster(tmp_path / "a.nrrd")


def test_an_envi_header_without_a_byte_order_is_little_endian(tmp_path):
    (tmp_path / "a.hdr").write_text(ENVI)
    PIXELS.astype("<i2").tofile(tmp_path / "a.img")
    raster = io.read_raster(tmp_path / "a.hdr")
    assert np.array_equal(raster.values, PIXELS)
    assert "little-endian" in raster.notes[0]
    (tmp_path / "a.hdr").write_text(ENVI.replace("5", "99999").replace("4", "4999"))
    refused(tmp_path / "a.hdr", "cut short")


def test_an_envi_header_may_have_comments_after_its_values(tmp_path):
    text = ENVI.replace("ENVI\n", "ENVI\ndescription = {a ; b}  # mine\n")
    (tmp_path / "a.hdr").write_text(text.replace("= 5", "= 5 ; checked"))
    PIXELS.astype("<i2").tofile(tmp_path / "a.img")
    assert np.array_equal(io.read_image(tmp_path / "a.hdr"), PIXELS)


def _dicom(folder):
    write_dicom(folder / "a", PIXELS, SOPInstanceUID="1.2", RescaleSlope=2, AcquisitionTime="1200")
    return folder / "a"


def _bare_dicom(folder):
    path = _dicom(folder)
    content = path.read_bytes()
    path.write_bytes(content[content.index(b"\x08\0\x16\0") :])
    return path


def _envi(folder):
    PIXELS.tofile(folder / "a.img")
    more = "byte order = 0\nheader offset = 0\ndata ignore value = 3\n"
    place = "map info = {UTM, 1, 1, 500, 400, 30, 30, 33, North, WGS-84}\n"
    (folder / "a.hdr").write_text(ENVI + more + place)
    return folder / "a.hdr"


def _nrrd(folder):
    write_nrrd(folder / "a.nhdr", PIXELS, byte_skip=0, line_skip=0)
    return folder / "a.nhdr"


def _segmentation(folder):
    write_nrrd(
        folder / "a.seg.nrrd",
        PIXELS.reshape(2, 2, 5, 2),
        kinds="list domain domain domain",
        space_directions="none (1,0,0) (0,1,0) (0,0,1)",
        custom={"Segment0_Layer": 1, "Segment0_LabelValue": 3},
    )
    return folder / "a.seg.nrrd"


def _mutated(content, rng):
    start = rng.randrange(len(content))
    end = start + rng.choice([0, 1, 1, 2, 4, 30])
    kind = rng.randrange(4)
    if kind == 0:
        return content[:start] + rng.randbytes(end - start) + content[end:]
    if kind == 1:
        return content[:start] + b"\xff" * (end - start) + content[end:]
    numbers = list(re.finditer(rb"\d+", content))
    if kind == 2 and numbers:
        start, end = rng.choice(numbers).span()
    word = rng.choice(
        [b"", b"0", b"-1", b"999999", b"9" * 30, b"1e308", b"nan", b"{", b"\n", b"none"]
    )
    return content[:start] + word + content[end:]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "sample",
    [_dicom, _bare_dicom, lambda folder: deflate(_dicom(folder)), _envi, _nrrd, _segmentation],
)
def test_a_damaged_header_gives_a_picture_or_an_input_error(tmp_path, sample):
    path, rng = sample(tmp_path), random.Random(0)
    content, pictures = path.read_bytes(), 0
    for _ in range(ROUNDS):
        path.write_bytes(
            _mutated(_mutated(content, rng), rng) if rng.random() < 0.3 else _mutated(content, rng)
        )
        try:
            pictures += io.read_raster(path).values.numel() > 0
        except InputError as error:
            # Any fault becomes an InputError on its way out, but these would be faults of ours.
            assert not isinstance(error.__cause__, LookupError | AttributeError | TypeError)  # noqa: PT017
    assert 0 < pictures < ROUNDS
