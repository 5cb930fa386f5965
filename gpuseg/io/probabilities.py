"""Class probabilities as a TIFF that Fiji, QuPath and GDAL open, with one channel a class."""

from torch import Tensor

from gpuseg.image.raster import Raster, batch_of
from gpuseg.storage.files import PathLike, writing


def write_probabilities(path: PathLike, probabilities: Tensor, *, like: Raster) -> None:
    """As float32. `probabilities` has the axes of `like`, and is NaN in the file where that has no data."""
    import tifffile

    values = probabilities.float().movedim(like.axes.index("C"), -3)
    valid = batch_of(like).valid
    if valid is not None:
        values = values.where(valid.reshape(values.select(-3, 0).shape).unsqueeze(-3), float("nan"))
    map_tags = like.geometry.map_tags if like.geometry else ()
    axes = like.axes.replace("C", "").replace("YX", "CYX")
    with writing(path) as stream:
        tifffile.imwrite(
            stream,
            values.numpy(),
            imagej=not map_tags,
            photometric="minisblack",
            planarconfig="separate" if map_tags else None,
            compression="zlib",
            extratags=map_tags,
            metadata={"axes": axes},
        )
