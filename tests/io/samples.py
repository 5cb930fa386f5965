"""A writer for each format, through its own library if it has one. A new format joins the tests here."""

import dataclasses
import gzip
from collections.abc import Callable

import h5py
import nibabel
import numpy as np
import pillow_heif
import pydicom
import scipy.io
import tifffile
from PIL import Image
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid


@dataclasses.dataclass(frozen=True)
class Sample:
    """`write(path, pixels, spacing)` takes `(H,W)`, or `(D,H,W)` if it is a `volume`."""

    name: str
    write: Callable
    kinds: tuple[str, ...] = ("u1", "u2", "i2", "f4")
    volume: bool = False
    calibrated: bool = False
    exact: bool = True


def write_dicom(path, pixels, spacing=(1, 1), *, position=(0, 0, 0), series=1, **fields):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SOPInstanceUID = CTImageStorage, generate_uid()
    data.set_pixel_data(pixels, fields.pop("shades", "MONOCHROME2"), 8 * pixels.itemsize)
    data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    data.PatientName, data.PatientID = "Secret^Name", "SECRET-ID"
    data.SeriesNumber, data.SeriesInstanceUID = series, f"1.2.3.{series}"
    data.ImagePositionPatient, data.ImageOrientationPatient = list(position), [1, 0, 0, 0, 1, 0]
    data.PixelSpacing, data.SliceThickness = list(spacing[-2:]), spacing[0]
    for name, value in fields.items():
        setattr(data, name, value)
    data.save_as(path, enforce_file_format=True)


def _pillow(**options):
    return lambda path, pixels, _: Image.fromarray(pixels).save(path, **options)


def _ome(path, pixels, spacing):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", spacing, strict=True)}
    tifffile.imwrite(path, pixels, photometric="minisblack", metadata={"axes": "ZYX", **sizes})


def _imagej(path, pixels, spacing):
    facts = {"axes": "ZYX", "spacing": spacing[0], "unit": "um"}
    resolution = 1 / spacing[2], 1 / spacing[1]
    tifffile.imwrite(path, pixels, imagej=True, resolution=resolution, metadata=facts)


def _geotiff(path, pixels, spacing):
    tags = [(33550, "d", 3, (*spacing[::-1], 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tags.append((34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)))
    tifffile.imwrite(path, pixels, extratags=tags, compression="zlib", tile=(16, 16))


def _nifti(path, pixels, spacing):
    affine = np.diag([*spacing, 1.0])[[1, 2, 0, 3]] + np.outer([9, -4, 5, 0], [0, 0, 0, 1])
    nibabel.save(nibabel.Nifti1Image(pixels, affine), path)


def _envi(path, pixels, _):
    code = {"u1": 1, "i2": 2, "f4": 4, "u2": 12}[pixels.dtype.str[1:]]
    path.write_bytes(pixels.tobytes())
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {pixels.shape[1]}\nlines = {pixels.shape[0]}\nbands = 1\n"
        f"data type = {code}\ninterleave = bsq\nbyte order = 0\n"
    )


def write_nrrd(path, pixels, spacing=(1, 1, 1), *, custom=(), **fields):
    """As 3D Slicer does. `pixels` has the slowest axis first, and a field of None is left out."""
    types = {"u1": "unsigned char", "u2": "unsigned short", "i2": "short", "f4": "float"}
    z, y, x = spacing
    fields = {
        "type": types[pixels.dtype.str[1:]],
        "dimension": pixels.ndim,
        "space": "left-posterior-superior",
        "sizes": " ".join(map(str, pixels.shape[::-1])),
        "space_directions": f"({x},0,0) (0,{y},0) (0,0,{z})",
        "kinds": "domain domain domain",
        "endian": "big" if pixels.dtype.str[0] == ">" else "little",
        "encoding": "gzip",
        "space_origin": "(10,20,30)",
    } | fields
    content = pixels.tobytes()
    if fields["encoding"] == "gzip":
        content = gzip.compress(content, mtime=0)
    if path.suffix == ".nhdr":
        path.with_suffix(".raw").write_bytes(content)
        fields, content = {"data_file": f"{path.stem}.raw"} | fields, b""
    lines = [f"{key.replace('_', ' ')}: {x}" for key, x in fields.items() if x is not None]
    lines += [f"{key}:={value}" for key, value in dict(custom).items()]
    path.write_bytes("\n".join(["NRRD0004", "# A comment", *lines, "", ""]).encode() + content)


def _matlab_73(path, pixels, _):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = pixels.T
        file["x"].attrs["MATLAB_class"] = np.bytes_(pixels.dtype.name.replace("float32", "single"))
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _heic(path, pixels, _):
    pillow_heif.from_pillow(Image.fromarray(pixels)).save(path, quality=-1)


_BYTES = ("u1",)
SAMPLES = [
    Sample("a.png", _pillow(), ("u1", "u2")),
    Sample("a.bmp", _pillow(), _BYTES),
    Sample("a.gif", _pillow(), _BYTES),
    Sample("a.webp", _pillow(lossless=True), _BYTES),
    Sample("a.jpg", _pillow(), _BYTES, exact=False),
    Sample("a.heic", _heic, _BYTES),
    Sample("a.pdf", _pillow(resolution=144, quality=100), _BYTES, exact=False),
    Sample("a.tif", lambda path, pixels, _: tifffile.imwrite(path, pixels)),
    Sample("a.ome.tif", _ome, volume=True, calibrated=True),
    Sample("imagej.tif", _imagej, ("u1", "u2", "f4"), volume=True, calibrated=True),
    Sample("map.tif", _geotiff, calibrated=True),
    Sample("a.nii", _nifti, volume=True, calibrated=True),
    Sample("a.nii.gz", _nifti, volume=True, calibrated=True),
    Sample("a.nrrd", write_nrrd, volume=True, calibrated=True),
    Sample("a.dcm", write_dicom, ("u1", "u2", "i2"), calibrated=True),
    Sample("frames.dcm", write_dicom, ("u1", "u2", "i2"), volume=True, calibrated=True),
    Sample("a.npy", lambda path, pixels, _: np.save(path, pixels)),
    Sample("a.npz", lambda path, pixels, _: np.savez_compressed(path, x=pixels)),
    Sample("a.mat", lambda path, pixels, _: scipy.io.savemat(path, {"x": pixels})),
    Sample("v73.mat", _matlab_73),
    Sample("a.img", _envi),
]
