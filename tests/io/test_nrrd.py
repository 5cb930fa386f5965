"""NRRD, against the format's definition and the conventions of 3D Slicer."""

import bz2

import nibabel
import numpy as np
import pytest
import torch

from gpuseg import InputError, io, jobs
from gpuseg.io.labels import compact
from tests.io.samples import write_dicom, write_nrrd

VOLUME = np.arange(3 * 4 * 5, dtype=np.int16).reshape(3, 4, 5)
LAYERED = {"kinds": "list domain domain domain", "space_directions": "none (1,0,0) (0,1,0) (0,0,1)"}


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip"])
@pytest.mark.parametrize("kind", ["<i2", ">i2"])
def test_values_come_slowest_axis_first(tmp_path, name, encoding, kind):
    write_nrrd(tmp_path / name, VOLUME.astype(kind), (3, 2, 1), encoding=encoding)
    raster = io.read_raster(tmp_path / name)
    assert (raster.axes, raster.spacing) == ("CZYX", (3, 2, 1))
    assert np.array_equal(raster.values[0], VOLUME)


@pytest.mark.parametrize(
    ("fields", "content"),
    [
        ({"encoding": "bz2"}, bz2.compress(VOLUME.tobytes())),
        ({"encoding": "ascii"}, " ".join(map(str, range(60))).encode()),
        ({"encoding": "raw", "line_skip": 2, "byte_skip": 3}, b"a\nb\nxyz" + VOLUME.tobytes()),
        ({"encoding": "raw", "byte_skip": -1}, b"another header" + VOLUME.tobytes()),
    ],
    ids=["bzip2", "ascii", "skips", "at the end"],
)
def test_other_encodings_and_skips(tmp_path, fields, content):
    write_nrrd(tmp_path / "a.nhdr", VOLUME, **fields)
    (tmp_path / "a.raw").write_bytes(content)
    assert np.array_equal(io.read_image(tmp_path / "a.nhdr")[0], VOLUME)


@pytest.mark.parametrize("names", ["s%02d.raw 2 0 -1", "LIST\ns02.raw\ns01.raw\ns00.raw"])
def test_a_file_a_slice(tmp_path, names):
    for z in range(3):
        VOLUME[z].tofile(tmp_path / f"s{2 - z:02}.raw")
    write_nrrd(tmp_path / "a.nhdr", VOLUME, encoding="raw", data_file=None, datafile=names)
    assert np.array_equal(io.read_image(tmp_path / "a.nhdr")[0], VOLUME)
    (tmp_path / "s01.raw").unlink()
    with pytest.raises(InputError, match=r"s01\.raw is missing"):
        io.read_image(tmp_path / "a.nhdr")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_detached_header_may_come_from_an_editor(tmp_path, encoding):
    path = tmp_path / "a.nhdr"
    write_nrrd(path, VOLUME, content="Évora")
    path.write_text(
        path.read_text("utf-8").replace("\nsizes", " \n\nSizes"), encoding, newline="\r\n"
    )
    assert np.array_equal(io.read_image(path)[0], VOLUME)


@pytest.mark.parametrize(
    ("space", "signs"),
    [("left-posterior-superior", (-1, -1, 1)), ("RAS", (1, 1, 1)), ("LAS", (-1, 1, 1))],
)
@pytest.mark.parametrize("pages", [None, "time", 2])
def test_labels_keep_their_place(tmp_path, space, signs, pages):
    write_nrrd(
        tmp_path / "a.nrrd", VOLUME, space=space, space_directions="(0,2,0) (0,0,-3) (4,0,1)"
    )
    raster = io.read_raster(tmp_path / "a.nrrd", pages=pages)
    labels = raster.values.squeeze().long()
    # The value 48 is at column 3, row 1 and slice 2.
    expected = np.multiply([10 + 8, 20 + 6, 30 - 3 + 2], signs).tolist()
    io.write_labels(tmp_path / "b.nrrd", labels, like=raster)
    again = io.read_raster(tmp_path / "b.nrrd")
    io.write_labels(tmp_path / "c.nii", again.values[0], like=again)
    image = nibabel.load(tmp_path / "c.nii")
    index = [*np.argwhere(image.get_fdata() == 48)[0], 0][:3]
    assert nibabel.affines.apply_affine(image.affine, index).tolist() == expected


def test_dicom_labels_are_written_in_dicoms_own_space(tmp_path):
    write_dicom(tmp_path / "a.dcm", VOLUME, (3, 2, 1), position=(7, 8, 9))
    io.write_labels(tmp_path / "b.nrrd", torch.from_numpy(VOLUME), like=tmp_path / "a.dcm")
    header = (tmp_path / "b.nrrd").read_bytes().split(b"\n\n")[0].decode().splitlines()
    assert {
        "sizes: 5 4 3",
        "space: left-posterior-superior",
        "space directions: (1.0,0.0,0.0) (0.0,2.0,0.0) (0.0,0.0,3.0)",
        "space origin: (7.0,8.0,9.0)",
    } <= set(header)


def test_colours_time_and_plain_spacings(tmp_path):
    path, pixels = tmp_path / "a.nrrd", np.stack([VOLUME, VOLUME + 1, VOLUME + 2], -1)
    write_nrrd(path, pixels, **LAYERED | {"kinds": "RGB-color domain domain domain"})
    assert np.array_equal(io.read_image(path).movedim(0, -1), pixels)
    write_nrrd(path, pixels, **LAYERED)
    raster = io.read_raster(path)
    assert raster.axes == "TCZYX"
    assert np.array_equal(io.read_image(path, pages=1)[0], VOLUME + 1)
    io.write_labels(path, raster.values[:, 0], like=raster)
    assert torch.equal(io.read_image(path), raster.values)
    unplaced = dict.fromkeys(["space", "space_directions", "space_origin", "kinds"])
    write_nrrd(path, VOLUME[0], spacings="2 3", **unplaced)
    raster = io.read_raster(path)
    io.write_labels(path, raster.values[0], like=raster)
    assert (raster.axes, raster.spacing, io.read_raster(path).spacing) == ("CYX", (3, 2), (3, 2))


def segments(*layers_and_values):
    return {
        f"Segment{number}_{key}": value
        for number, pair in enumerate(layers_and_values)
        for key, value in zip(("Layer", "LabelValue"), pair, strict=True)
    }


def test_the_layers_of_a_segmentation_become_one_label_map(tmp_path):
    path, layers = tmp_path / "a.seg.nrrd", np.zeros((2, 1, 4, 2), np.uint8)
    layers[..., 0], layers[..., 1] = [1, 2, 0, 0], [0, 0, 7, 0]
    write_nrrd(path, layers, custom=segments((0, 1), (0, 2), (1, 7)), **LAYERED)
    assert io.read_labels(path)[0, 0].tolist() == [1, 2, 7, 0]
    layers[..., 1] = [0, 1, 1, 0]
    write_nrrd(path, layers, custom=segments((0, 1), (0, 2), (1, 1)), **LAYERED)
    with pytest.warns(UserWarning, match="overlap in 2 voxels"):
        assert io.read_labels(path)[0, 0].tolist() == [1, 3, 3, 0]
    assert np.array_equal(io.read_image(path, pages="channels").movedim(0, -1), layers)


@pytest.mark.parametrize("depth", [1, 2])
def test_a_cropped_segmentation_is_put_in_its_place(tmp_path, depth):
    """The picture is a NIfTI, whose axes come in the opposite order."""
    affine = np.diag([-1.0, -2, 3, 1])
    affine[:3, 3] = -10, -20, 30
    nibabel.save(nibabel.Nifti1Image(VOLUME.T, affine), tmp_path / "a.nii")
    marks = np.zeros(VOLUME.shape, np.uint8)
    marks[1 : 1 + depth, 2:4, 1:4] = [[1, 0, 2], [0, 2, 2]]
    box = marks[1 : 1 + depth, 2:4, 1:4]
    write_nrrd(tmp_path / "a.seg.nrrd", box, (3, 2, 1), space_origin="(11,24,33)")
    picture = io.read_raster(tmp_path / "a.nii")
    with pytest.warns(UserWarning, match="turned to match|put in its place"):
        assert np.array_equal(io.read_truths(tmp_path / "a.seg.nrrd", like=picture)[0], marks.T)


def test_a_job_takes_a_header_and_its_values_as_one_input(tmp_path):
    (tmp_path / "in").mkdir()
    write_nrrd(tmp_path / "in/a.nhdr", VOLUME)
    summary = jobs.run(jobs.Segment(2), tmp_path / "in", tmp_path / "out")
    assert (summary.done, summary.passed_over) == (1, ())


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"endian": None}, "does not state endian"),
        ({"sizes": "5 4"}, "sizes"),
        ({"sizes": "5 4 4"}, "cut short"),
        ({"type": "block"}, "block"),
        ({"encoding": "zip"}, "zip"),
        ({"space_directions": "(1,0,0) (0,1,0)"}, "2 space directions"),
        ({"space_directions": "(1,0,0) (1,0,0) (0,0,1)"}, "parallel"),
        ({"space_origin": "(1,5,2,5,3,5)"}, "space origin"),
    ],
)
def test_a_faulty_header_names_the_cause(tmp_path, fields, cause):
    write_nrrd(tmp_path / "a.nrrd", VOLUME, **fields)
    with pytest.raises(InputError, match=cause):
        io.read_image(tmp_path / "a.nrrd")


def test_compact_labels_keep_their_values():
    assert compact(torch.tensor([-40_000, 3])).tolist() == [-40_000, 3]
