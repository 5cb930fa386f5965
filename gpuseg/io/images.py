"""Pictures in files."""

from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from gpuseg import viz
from gpuseg.core.errors import InputError
from gpuseg.image.inputs import as_batch
from gpuseg.image.raster import Raster
from gpuseg.io.content import MAX_VALUES, Pages, Request, with_nodata
from gpuseg.io.formats import decode
from gpuseg.storage.files import PathLike, writing

_FORMATS_WITH_ALPHA = (
    "PNG", "WEBP", "TIFF", "AVIF", "HEIF", "JPEG2000", "GIF", "BMP", "DIB", "TGA", "ICO", "ICNS",
    "QOI", "DDS", "SGI", "IM", "PDF",
)  # fmt: skip
# A PNG of more bytes gets this level of compression: three times as fast, and a sixth larger.
_LARGE_BYTES = 1 << 24
_QUICK_PNG_LEVEL = 2


def read_raster(
    path: PathLike,
    *,
    variable: str | None = None,
    pages: Pages = None,
    max_values: int = MAX_VALUES,
    dpi: float | None = None,
    nodata: float | None = None,
) -> Raster:
    """A file's values, as `read_image` gives them, with its axes, nodata, spacing and geometry.

    The axes are `"CYX"`, `"CZYX"`, `"TCYX"` or `"TCZYX"`. `notes` lists any convention that was
    applied. Pass the result to a method, and as `like=` to `write_labels`.

    Args:
        path: As for `read_image`, and so are `variable`, `pages`, `max_values` and `dpi`.
        nodata: A value that stands for missing data, though the file declares none. It may be NaN.
    """
    request = Request(variable=variable, pages=pages, max_values=max_values, dpi=dpi)
    return load(path, request, nodata)


def read_image(
    path: PathLike,
    *,
    variable: str | None = None,
    pages: Pages = None,
    max_values: int = MAX_VALUES,
    dpi: float | None = None,
) -> Tensor:
    """The picture that a viewer shows, as `(C,H,W)` in the file's own type, with all its bits.

    It is upright, and transparency is laid over white. A volume is `(C,D,H,W)`, which the methods
    take as `volume[None]`, and pages in time are a batch `(T,C,H,W)`. `read_raster` also gives
    the file's missing pixels and its geometry.

    Args:
        path: A file of any format that `docs/files.md` lists, or a folder of DICOM slices.
        variable: The array to take from a `.mat` or `.npz` file that holds several, or the
            series from such a folder.
        pages: What the pages of a file are, if it does not state that: `"depth"`, `"time"`,
            `"channels"`, or the number of the one to take. An array with three axes is `(H,W,C)`
            unless this is given.
        max_values: The most pixels times channels to accept. It is checked from the header.
        dpi: The resolution at which to draw a PDF. None is a scan's own, or else 300.
    """
    return read_raster(path, variable=variable, pages=pages, max_values=max_values, dpi=dpi).values


def load(path: PathLike, request: Request, nodata: float | None = None) -> Raster:
    """`read_raster`, with its options in a `Request`."""
    raster = decode(path, request)
    if nodata is None:
        return raster
    return with_nodata(raster, float(nodata))


def write_image(path: PathLike, image: Tensor | Raster, *, opacity: Tensor | None = None) -> None:
    """Save `(H,W)` or `(C,H,W)` for viewing, in 8 bits, in the format that the suffix names.

    `opacity` is `(H,W)`: a mask, or values in 0–1. Pixels at 0 are blanked as well as hidden.
    """
    suffix = Path(path).suffix.lower()
    pillow_format = Image.registered_extensions().get(suffix)
    if pillow_format not in Image.SAVE:
        raise InputError(f"cannot write a picture to {path}: end the name in .png, .jpg or .tif")
    if opacity is not None and pillow_format not in _FORMATS_WITH_ALPHA:
        raise InputError(
            f"cannot write a picture to {path}: a {suffix} file holds no opacity; "
            "end the name in .png, .webp or .tif"
        )
    if isinstance(image, Raster):
        image = as_batch("image", image, volumes=True)[0].values[0]
    colors = viz.to_rgb(image)
    if opacity is not None:
        if opacity.shape != colors.shape[1:]:
            raise InputError(
                f"opacity has shape {tuple(opacity.shape)}, but the picture has the size "
                f"{tuple(colors.shape[1:])}"
            )
        alpha = (opacity.detach().cpu().float().clamp(0, 1) * 255).round().to(colors)
        colors = torch.cat([colors * (alpha > 0), alpha[None]])
    pixels = colors.permute(1, 2, 0).contiguous().numpy()
    is_large_png = pillow_format == "PNG" and pixels.nbytes > _LARGE_BYTES
    options = {"compress_level": _QUICK_PNG_LEVEL} if is_large_png else {}
    with writing(path) as stream:
        Image.fromarray(pixels).save(stream, pillow_format, **options)
