"""Write labels as TIFF, with the calibration or the map position of their source."""

import re
from typing import Any, BinaryIO, NamedTuple

from gpuseg.core.tensors import Array
from gpuseg.io.formats.tiff import tags
from gpuseg.io.geometry import Geometry

_UNIT_CODES = {unit: code for code, unit in tags.RESOLUTION_UNITS.items()}
_OME_UNITS = {"um": "µm", "micron": "µm", "inch": "in", None: "pixel"}
# The value of NewSubfileType for a transparency mask.
_MASK_PAGE = 4


class _Dialect(NamedTuple):
    """The options of tifffile's `write`, and which kind of file they are for."""

    options: dict[str, Any]
    ome: bool = False
    imagej: bool = False


def write(stream: BinaryIO, labels: Array, like: Geometry, valid: Array | None) -> None:
    """One grey page, or one for each slice.

    −1 is declared as GDAL's nodata. A mask has no such value, and gets `valid` as a mask page.
    """
    import tifffile

    extra_tags = list(like.map_tags)
    if labels.min() == -1:
        extra_tags.append((tags.GDAL_NODATA, "s", 0, "-1", True))
    dialect = _dialect(labels, like)
    with tifffile.TiffWriter(stream, ome=dialect.ome, imagej=dialect.imagej) as writer:
        writer.write(
            labels,
            photometric="minisblack",
            compression="zlib",
            extratags=extra_tags,
            **dialect.options,
        )
        if valid is not None and labels.ndim == 2 and not (dialect.ome or dialect.imagej):
            writer.write(
                valid, photometric="mask", subfiletype=_MASK_PAGE, compression="zlib", metadata=None
            )


def _axes(labels: Array, like: Geometry) -> str:
    if len(like.lead) == labels.ndim - 2:
        return like.lead + "YX"
    return "TZYX"[-labels.ndim :]


def _dialect(labels: Array, like: Geometry) -> _Dialect:
    """The source's own way to state its calibration, where that can hold these labels."""
    axes = _axes(labels, like)
    if like.map_tags or not (like.spacing or like.interval):
        return _Dialect({"metadata": {"axes": axes}})
    sizes = _voxel_sizes(axes, like)
    if _fits_resolution_tags(sizes, like):
        return _baseline(axes, sizes, like)
    # ImageJ has no integers of more than 16 bits.
    if like.format == "OME-TIFF" or labels.itemsize > 2:
        return _ome(axes, sizes, like)
    return _imagej(axes, sizes, like)


def _voxel_sizes(axes: str, like: Geometry) -> dict[str, float]:
    names = "XYZ" if "Z" in axes else "XY"
    return dict(zip(names, reversed(like.spacing or ()), strict=False))


def _fits_resolution_tags(sizes: dict[str, float], like: Geometry) -> bool:
    if "Z" in sizes or like.interval or like.format in ("OME-TIFF", "ImageJ"):
        return False
    return like.unit == "mm" or like.unit in _UNIT_CODES


def _resolution(sizes: dict[str, float]) -> tuple[float, float]:
    return 1 / sizes.get("X", 1), 1 / sizes.get("Y", 1)


def _baseline(axes: str, sizes: dict[str, float], like: Geometry) -> _Dialect:
    if like.unit == "mm":
        resolution = (10 / sizes["X"], 10 / sizes["Y"])
        unit = _UNIT_CODES["cm"]
    else:
        resolution = _resolution(sizes)
        unit = _UNIT_CODES[like.unit]
    return _Dialect({"metadata": {"axes": axes}, "resolution": resolution, "resolutionunit": unit})


def _ome(axes: str, sizes: dict[str, float], like: Geometry) -> _Dialect:
    metadata: dict[str, object] = {"axes": axes}
    for axis, size in sizes.items():
        metadata[f"PhysicalSize{axis}"] = size
        metadata[f"PhysicalSize{axis}Unit"] = _OME_UNITS.get(like.unit, like.unit)
    if like.interval:
        metadata["TimeIncrement"] = like.interval
    return _Dialect({"metadata": metadata}, ome=True)


def _imagej(axes: str, sizes: dict[str, float], like: Geometry) -> _Dialect:
    ascii_unit = re.sub("[µμ]", "u", like.unit or "").encode("ascii", "ignore").decode()
    fields = {
        "axes": axes,
        "unit": ascii_unit,
        "spacing": sizes.get("Z"),
        "finterval": like.interval,
    }
    metadata = {key: value for key, value in fields.items() if value}
    return _Dialect({"metadata": metadata, "resolution": _resolution(sizes)}, imagej=True)
