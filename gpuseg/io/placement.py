"""What an input's labels must keep besides their values, as far as its header tells."""

from pathlib import Path
from typing import Literal

from gpuseg.io.content import Pages
from gpuseg.io.formats import kind_of, tiff


def placement(path: Path, pages: Pages) -> Literal["nifti", "stack", "map", "flat"]:
    """`"map"` is a GeoTIFF. A file that cannot be read is `"flat"`, and fails when its turn comes."""
    try:
        kind = kind_of(path)
        if kind == "nifti":
            return "nifti"
        if kind == "tiff":
            if tiff.page_axes(path) > (pages == "channels" or isinstance(pages, int)):
                return "stack"
            return "map" if tiff.geometry(path) else "flat"
    except Exception:
        return "flat"
    # These have one picture, whatever `pages` says of the files beside them.
    may_stack = kind is not None or path.suffix.lower() not in (".jpg", ".jpeg", ".bmp", ".png")
    return "stack" if pages in ("depth", "time") and may_stack and kind != "envi" else "flat"
