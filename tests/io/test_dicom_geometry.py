"""Frames come in the order, and lie in the places, that the standard gives them."""

import itertools
import shutil

import nibabel
import numpy as np
import pydicom
import pytest

from gpuseg import InputError, io, jobs
from tests.io.samples import write_dicom

PLANE = np.eye(6, 8, dtype=np.int16)
AXIAL = [1, 0, 0, 0, 1, 0]
UNPLACED = {"ImagePositionPatient": None, "ImageOrientationPatient": None}


def item(**fields):
    data = pydicom.Dataset()
    data.update(fields)
    return [data]


def stack(folder, count=4, **fields):
    """A field may be a function of the slice's number."""
    for z in range(count):
        own = {name: x(z) if callable(x) else x for name, x in fields.items()}
        write_dicom(folder / f"{9 - z}.dcm", PLANE * z, **{"position": (0, 0, 2 * z)} | own)
    return folder


def saved(raster, path):
    io.write_labels(path, raster.values.select(raster.axes.index("C"), 0).long(), like=raster)
    return nibabel.load(path)


def peaks(raster):
    return raster.values.long().amax((-1, -2)).squeeze().tolist()


@pytest.mark.parametrize(
    "timing",
    [
        lambda t: {"InstanceNumber": t + 8},
        lambda t: {"TriggerTime": 40 * t, "InstanceNumber": 9 - t},
        lambda t: {"TemporalPositionIdentifier": t + 1, "TriggerTime": 9 - t},
        lambda t: {"AcquisitionTime": f"1200{t:02}.5", "TriggerTime": 9 - t},
        lambda t: {"AcquisitionDate": f"2020010{1 + t}", "AcquisitionTime": f"{9 - t:02}0000"},
    ],
)
@pytest.mark.parametrize("slices", [1, 2])
def test_a_file_a_moment_is_sorted_in_time(tmp_path, timing, slices):
    for t, z in itertools.product(range(3), range(slices)):
        path = tmp_path / f"IM{(t + z + 1) % 3}{z}"
        write_dicom(path, PLANE * (10 * t + z), position=(1, 2, 3 * z), **timing(t))
    expected = np.add.outer([0, 10, 20], range(slices)).squeeze().tolist()
    raster = io.read_raster(tmp_path)
    assert (raster.axes, peaks(raster)) == ("TCYX" if slices == 1 else "TCZYX", expected)
    assert peaks(io.read_raster(tmp_path, pages=1)) == expected[1]
    assert io.read_raster(tmp_path, pages="channels").sizes("C") == (3,)
    with pytest.raises(InputError, match="one place"):
        io.read_raster(tmp_path, pages="depth")
    labels = saved(raster, tmp_path / "out.nii")
    assert labels.shape == ((6, 8, 1, 3) if slices == 1 else (2, 6, 8, 3))
    assert labels.affine[:3, 3].tolist() == [-1, -2, 0]
    assert np.array_equal(io.read_labels(tmp_path / "out.nii"), raster.values[:, 0])


@pytest.mark.parametrize("slices", [1, 2])
def test_a_job_does_each_moment_and_keeps_the_interval(tmp_path, slices):
    (tmp_path / "cine").mkdir()
    for t, z in itertools.product(range(3), range(slices)):
        write_dicom(tmp_path / f"cine/{t}{z}", PLANE, position=(0, 0, z), TriggerTime=40 * t)
    assert jobs.run(jobs.Segment(2), tmp_path / "cine", tmp_path / "out").done == 1
    labels = nibabel.load(tmp_path / "out/cine.nii.gz")
    assert (labels.shape[3], labels.header.get_zooms()[3]) == (3, pytest.approx(0.04))


def test_echoes_are_told_from_moments(tmp_path):
    stack(tmp_path, position=lambda z: (0, 0, z // 2), EchoTime=lambda z: [80, 9, 9, 80][z])
    raster = io.read_raster(tmp_path)
    assert peaks(raster) == [[1, 2], [0, 3]]
    assert "echo" in raster.notes[0]


def test_a_copy_or_a_missing_moment_is_named(tmp_path):
    shutil.copy(stack(tmp_path) / "8.dcm", tmp_path / "copy.dcm")
    with pytest.raises(InputError, match=r"8\.dcm and copy\.dcm"):
        io.read_raster(tmp_path)
    write_dicom(tmp_path / "copy.dcm", PLANE, position=(0, 0, 2), InstanceNumber=2)
    with pytest.raises(InputError, match="missing or repeated"):
        io.read_raster(tmp_path)


def test_moments_without_positions_go_by_their_numbers(tmp_path):
    stack(tmp_path, InstanceNumber=lambda z: z + 8, **UNPLACED)
    assert peaks(io.read_raster(tmp_path, pages="time")) == [0, 1, 2, 3]


def enhanced(path, frames, **fields):
    """Each frame is its moment, its slice and its orientation."""
    groups = [
        item(
            FrameContentSequence=item(TemporalPositionIndex=t + 1),
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, 3 * z]),
            PlaneOrientationSequence=item(ImageOrientationPatient=orientation),
            PixelValueTransformationSequence=item(RescaleSlope=10 * t + z + 1, RescaleIntercept=0),
        )[0]
        for t, z, orientation in frames
    ]
    shared = item(PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.25]))
    fields |= {"PerFrameFunctionalGroupsSequence": groups, "SharedFunctionalGroupsSequence": shared}
    write_dicom(path, np.stack([PLANE] * len(frames)), **UNPLACED, **fields)
    return path


def test_enhanced_frames_are_sorted_within_a_file_and_across_files(tmp_path):
    frames = [(t, z, AXIAL) for z in (2, 0, 1) for t in (1, 0)]
    whole = io.read_raster(enhanced(tmp_path / "a.dcm", frames))
    assert (peaks(whole), whole.spacing) == ([[1, 2, 3], [11, 12, 13]], (3, 0.5, 0.25))
    enhanced(tmp_path / "a.dcm", frames[:4], ConcatenationUID="1.2")
    enhanced(tmp_path / "b.dcm", frames[4:], ConcatenationUID="1.2")
    assert peaks(io.read_raster(tmp_path)) == peaks(whole)


def test_frames_in_several_planes_are_no_volume(tmp_path):
    path = enhanced(tmp_path / "a.dcm", [(0, 0, AXIAL), (0, 1, [0, 1, 0, 0, 0, -1])])
    with pytest.raises(InputError, match="not parallel"):
        io.read_raster(path)
    assert (io.read_raster(path, pages=1).geometry.affine @ [2, 4, 0, 1]).tolist() == [0, -1, 2, 1]


@pytest.mark.parametrize("step", [4, -4])
def test_a_gated_spect_lies_where_its_detector_states(tmp_path, step):
    write_dicom(
        tmp_path / "a.dcm",
        np.stack([PLANE * n for n in range(6)]),
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "RECON GATED TOMO", "EMISSION"],
        SpacingBetweenSlices=step,
        SliceVector=[1, 2, 3, 1, 2, 3],
        TimeSlotVector=[1, 1, 1, 2, 2, 2],
        DetectorInformationSequence=item(
            ImagePositionPatient=[5, 6, 7], ImageOrientationPatient=AXIAL
        ),
        **UNPLACED,
    )
    raster = io.read_raster(tmp_path / "a.dcm")
    assert peaks(raster) == [[0, 1, 2], [3, 4, 5]]
    assert (raster.geometry.affine @ [2, 0, 0, 1]).tolist() == [-5, -6, 7 + 2 * step, 1]


def test_nuclear_projections_are_no_slices(tmp_path):
    path, pixels = tmp_path / "a.dcm", np.stack([PLANE] * 3)
    write_dicom(path, pixels, Modality="NM", ImageType=["ORIGINAL", "PRIMARY", "DYNAMIC"])
    assert io.read_raster(path).axes == "TCYX"
    write_dicom(path, pixels, Modality="NM", ImageType=["ORIGINAL", "PRIMARY", "TOMO"])
    with pytest.raises(InputError, match="say what they are"):
        io.read_raster(path)


def test_a_tilted_gantry_keeps_its_shear_and_its_volume(tmp_path):
    raster = io.read_raster(stack(tmp_path, ImageOrientationPatient=[1, 0, 0, 0, 0.8, -0.6]))
    assert raster.spacing == pytest.approx((1.6, 1, 1))
    assert "36.9°" in raster.notes[0]
    labels = saved(raster, tmp_path / "out.nii")
    assert labels.affine @ [3, 5, 0, 1] == pytest.approx([0, -4, 3, 1])
    assert labels.header["qform_code"] == 0


def test_rounding_neither_splits_a_series_nor_tilts_it(tmp_path):
    stack(
        tmp_path,
        ImageOrientationPatient=lambda z: [1, 0, 0, 0, 0.992, [0.1249, 0.1251][z % 2]],
        position=lambda z: (0, round(-0.25 * z, 2), round(1.984 * z, 2)),
        PixelSpacing=lambda z: [[0.4883, 0.488281][z % 2]] * 2,
    )
    raster = io.read_raster(tmp_path)
    assert (peaks(raster), raster.notes) == ([0, 1, 2, 3], ())
    assert saved(raster, tmp_path / "out.nii").header["qform_code"] == 1


def test_mixed_spacing_is_no_volume_but_each_slice_can_be_had(tmp_path):
    stack(tmp_path, PixelSpacing=lambda z: [1 + z // 2] * 2)
    with pytest.raises(InputError, match="between 1 and 2 mm"):
        io.read_raster(tmp_path)
    assert io.read_raster(tmp_path, pages=3).spacing == (2, 2)
    raster = io.read_raster(tmp_path, pages="time")
    assert (peaks(raster), raster.spacing, len(raster.notes)) == ([0, 1, 2, 3], None, 1)


def slide(path, tiles, **fields):
    size = {"TotalPixelMatrixRows": 7, "TotalPixelMatrixColumns": 10}
    write_dicom(path, np.stack(tiles), **size, **UNPLACED, **fields)
    return path


def test_full_tiles_make_planes_and_channels(tmp_path):
    whole = np.random.default_rng(0).integers(0, 255, (2, 3, 8, 12), np.uint8)
    corners = itertools.product(range(2), range(3), (0, 4), (0, 4, 8))
    tiles = [whole[path, z, y : y + 4, x : x + 4] for path, z, y, x in corners]
    fields = {"DimensionOrganizationType": "TILED_FULL", "TotalPixelMatrixFocalPlanes": 3}
    raster = io.read_raster(slide(tmp_path / "a", tiles, NumberOfOpticalPaths=2, **fields))
    assert raster.axes == "CZYX"
    assert np.array_equal(raster.values, whole[..., :7, :10])
    with pytest.raises(InputError, match="36 tiles, but holds 35"):
        io.read_raster(slide(tmp_path / "a", tiles[1:], NumberOfOpticalPaths=2, **fields))


def test_sparse_tiles_leave_no_data_between_them(tmp_path):
    places = [
        item(
            RowPositionInTotalImagePixelMatrix=y,
            ColumnPositionInTotalImagePixelMatrix=x,
            ZOffsetInSlideCoordinateSystem=x,
        )
        for y, x in ((5, 9), (0, 1))
    ]
    groups = [item(PlanePositionSlideSequence=place)[0] for place in places]
    tiles = [np.full((4, 4), n, np.uint8) for n in (1, 2)]
    raster = io.read_raster(slide(tmp_path / "a", tiles, PerFrameFunctionalGroupsSequence=groups))
    expected = np.zeros((7, 10))
    expected[4:, 8:], expected[:3, :4] = 1, 2
    assert np.array_equal(raster.values[0], expected)
    assert np.array_equal(raster.valid, expected > 0)


@pytest.mark.parametrize(("implicit", "little"), [(True, True), (False, True), (False, False)])
def test_bare_files_are_known_by_their_content(tmp_path, implicit, little):
    for z in range(3):
        write_dicom(
            tmp_path / f"{z}", PLANE.astype(np.uint8) * z, position=(0, 0, z), ImageType="A"
        )
        data = pydicom.Dataset(pydicom.dcmread(tmp_path / f"{z}"))
        pydicom.dcmwrite(
            tmp_path / f"{z}", data, implicit_vr=implicit, little_endian=little, force_encoding=True
        )
    np.uint16([8, 0, 4, 0, 9, 9] * 99).tofile(tmp_path / "numbers")
    assert b"DICM" not in (tmp_path / "0").read_bytes()
    assert peaks(io.read_raster(tmp_path)) == [0, 1, 2]


def test_an_index_of_any_name_is_passed_over(tmp_path):
    index = item(FileSetID="CD", DirectoryRecordSequence=[])[0]
    index.file_meta = pydicom.FileMetaDataset()
    index.file_meta.MediaStorageSOPClassUID = pydicom.uid.MediaStorageDirectoryStorage
    index.file_meta.MediaStorageSOPInstanceUID = "1.2"
    index.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    index.save_as(tmp_path / "DIRFILE", enforce_file_format=True)
    assert peaks(io.read_raster(stack(tmp_path))) == [0, 1, 2, 3]
    with pytest.raises(InputError, match="index"):
        io.read_raster(tmp_path / "DIRFILE")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_last_slice_that_is_cut_anywhere_is_never_dropped(tmp_path):
    content = (stack(tmp_path, 3) / "7.dcm").read_bytes()
    for length in range(0, len(content), 7):
        (tmp_path / "7.dcm").write_bytes(content[:length])
        with pytest.raises(InputError, match=r"7\.dcm"):
            io.read_raster(tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "RescaleSlope", "RescaleIntercept", "NumberOfFrames", "SeriesNumber", "PixelSpacing",
        "SamplesPerPixel", "PhotometricInterpretation", "BitsStored", "PixelRepresentation",
        "PixelPaddingValue", "ImageOrientationPatient", "FrameTime", "SliceThickness",
    ],
)  # fmt: skip
def test_an_empty_field_counts_as_none(tmp_path, name):
    write_dicom(tmp_path / "a", PLANE, **{name: None})
    assert np.array_equal(io.read_image(tmp_path / "a")[0], PLANE)


def test_odd_numbers_are_read_or_named(tmp_path):
    path = tmp_path / "a"
    write_dicom(path, PLANE, (0.75, 0.75), RescaleSlope="2.25", SeriesNumber="7777")
    content = path.read_bytes().replace(b"0.75", b"0,75").replace(b"7777", b"none")
    path.write_bytes(content)
    raster = io.read_raster(path)
    assert (raster.spacing, raster.values.max()) == ((0.75, 0.75), 2.25)
    path.write_bytes(content.replace(b"2.25", b"2.x5"))
    with pytest.raises(InputError, match="RescaleSlope"):
        io.read_raster(path)
