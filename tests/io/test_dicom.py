import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.pixels import apply_color_lut, apply_modality_lut

from gpuseg import InputError, io, jobs
from tests.io.samples import write_dicom
from tests.scenes import disc

VOLUME = (np.arange(4)[:, None, None] + 900 * disc(12, 14).numpy()).astype(np.int16)
SHIPPED = sorted((Path(pydicom.__file__).parent / "data/test_files").glob("*.dcm"))


def series(folder, number=1, slices=range(4), **fields):
    """Named against their order in space, and with no suffix."""
    folder.mkdir(exist_ok=True)
    for index in slices:
        path, position = folder / f"IM{number}{9 - index}", (10, 20, 30 + 2.5 * index)
        write_dicom(path, VOLUME[index], (0.5, 0.25), position=position, series=number, **fields)
    return folder


def test_a_series_is_sorted_by_position_rescaled_and_padded(tmp_path):
    folder = series(tmp_path, RescaleSlope=2, RescaleIntercept=-1000, PixelPaddingValue=0)
    raster = io.read_raster(folder)
    assert (raster.axes, raster.spacing) == ("CZYX", (2.5, 0.5, 0.25))
    assert np.array_equal(raster.values[0], 2 * VOLUME - 1000)
    assert np.array_equal(raster.valid, VOLUME != 0)


def test_monochrome1_is_inverted(tmp_path):
    write_dicom(tmp_path / "a.dcm", np.uint8([[0, 55]]), shades="MONOCHROME1")
    assert io.read_image(tmp_path / "a.dcm").tolist() == [[[255, 200]]]


def test_labels_lie_where_the_slices_do_and_name_no_patient(tmp_path):
    summary = jobs.run(jobs.Segment(2), series(tmp_path / "scan"), tmp_path / "out", regions=True)
    assert (summary.done, summary.passed_over) == (1, ())
    labels = nibabel.load(tmp_path / "out/scan.nii.gz")
    # Slice 2, row 4, column 8 is at (12, 22, 35) in DICOM's frame, whose x and y are NIfTI's negated.
    assert (labels.affine @ [2, 4, 8, 1]).tolist() == [-12, -22, 35, 1]
    assert np.array_equal(labels.get_fdata(), VOLUME > 100)
    written = [labels.to_bytes(), *(x.read_bytes() for x in (tmp_path / "out").iterdir())]
    assert not any(b"secret" in content.lower() for content in written)


def test_several_series_are_named_and_each_is_done(tmp_path):
    folder = series(series(tmp_path / "scan"), 2, range(3))
    with pytest.raises(InputError, match="2 series"):
        io.read_raster(folder)
    assert io.read_raster(folder, variable="series2").sizes("Z") == (3,)
    assert jobs.run(jobs.Segment(2), folder, tmp_path / "out").done == 2


def test_a_missing_slice_is_named(tmp_path):
    with pytest.raises(InputError, match="missing after slice 1"):
        io.read_raster(series(tmp_path, slices=(0, 1, 3)))


# pydicom has no decoder for these. They are held against their twins in test_dicom_codecs.py.
BEYOND_PYDICOM = (
    "JPEGLS",
    "jpeg_ls",
    "_jls_",
    "SC_rgb_jpeg_gdcm",
    "JPGExt",
    "JPEG-lossy",
    "TextGBR",
)
WITHIN_PYDICOM = [path for path in SHIPPED if not any(x in path.name for x in BEYOND_PYDICOM)]


@pytest.mark.parametrize("path", WITHIN_PYDICOM, ids=lambda path: path.name)
def test_pydicoms_samples_are_read_as_it_reads_them_or_refused(path):
    with warnings.catch_warnings(action="ignore"):
        try:
            data = pydicom.dcmread(path)
            expected = data.pixel_array
        except Exception:
            with pytest.raises(InputError, match=path.name):
                io.read_image(path, pages="time")
            return
        found = io.read_image(path, pages="time").movedim(-3, -1).squeeze().numpy()
    lookup = apply_color_lut if "PALETTE" in data.PhotometricInterpretation else apply_modality_lut
    np.testing.assert_allclose(found, lookup(expected, data).squeeze(), rtol=1e-6)
