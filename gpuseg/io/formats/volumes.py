"""Files whose pages are whole volumes."""

import numpy as np

from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pages, Pixels, raster_of
from gpuseg.io.geometry import Geometry


def lead_of(pages: Pages) -> str:
    """The axis that pages become, as `Geometry.lead` names it."""
    return {"depth": "Z", "time": "T"}.get(str(pages), "")


def paged_volumes(
    volumes: Array, meaning: Pages, *, valid: Array | None = None, geometry: Geometry
) -> Raster:
    """From `(N,D,H,W,C)` with `valid` `(N,D,H,W)`. `meaning` is time, channels or a number."""
    if isinstance(meaning, int):
        volumes, valid = Pixels(volumes, valid).select(meaning)
    elif meaning == "channels":
        volumes = np.concatenate(list(volumes), -1)
        if valid is not None:
            valid = np.asarray(valid.all(0))
    axes = "TZYXC" if meaning == "time" else "ZYXC"
    return raster_of(volumes, axes, valid=valid, spacing=geometry.spacing, geometry=geometry)
