"""Missing data and the place on the map, in TIFF, JPEG 2000, world files and xarray."""

import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuseg
from gpuseg import io, jobs
from gpuseg.io.content import Request
from gpuseg.io.formats import files_of

BANDS = np.random.default_rng(0).integers(1, 20_000, (12, 14, 3)).astype("u2")
OUTSIDE = np.tri(12, 14, -6, bool)
WORLD = "10\n0\n0\n-20\n500005\n3999990\n"
UTM_33 = 'PROJCS["a",GEOGCS["b",AUTHORITY["EPSG","4326"]],AUTHORITY["EPSG","32633"]]'


def with_dead_band(nodata):
    bands = BANDS.astype("f4")
    bands[OUTSIDE] = bands[..., 1] = nodata
    return bands


def check_dead_band(raster):
    assert np.array_equal(raster.valid, ~OUTSIDE)
    bands = np.moveaxis(raster.values.numpy(), raster.axes.index("C"), -1)
    assert np.array_equal(bands[~OUTSIDE], (BANDS * [1, 0, 1])[~OUTSIDE])


@pytest.mark.parametrize("nodata", [-9999, np.nan, -3.4e38])
def test_a_dead_band_makes_no_pixel_missing(tmp_path, nodata):
    path, bands = tmp_path / "a.tif", with_dead_band(nodata)
    declared = [(42113, "s", 0, str(nodata))]
    tifffile.imwrite(path, bands, photometric="rgb", extratags=declared)
    check_dead_band(io.read_raster(path))
    assert "no data at all" in str(io.read_raster(path).notes)
    tifffile.imwrite(path, bands.transpose(2, 0, 1), photometric="minisblack", extratags=declared)
    check_dead_band(io.read_raster(path, pages="channels"))
    tifffile.imwrite(path, bands, photometric="rgb")
    check_dead_band(io.read_raster(path, nodata=nodata))
    tifffile.imwrite(path, bands[..., [1, 1, 1]], photometric="rgb", extratags=declared)
    assert not io.read_raster(path).valid.any()


def test_a_job_with_nodata_outlives_a_dead_band(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", with_dead_band(np.nan), photometric="rgb")
    jobs.run(jobs.Segment(2), tmp_path / "a.tif", tmp_path / "out.tif", nodata=np.nan)
    assert np.array_equal(io.read_labels(tmp_path / "out.tif") == -1, OUTSIDE)


class DataArray:
    """As much of xarray's as is read."""

    def __init__(self, values, attrs, encoding=None):
        self.values, self.attrs, self.encoding = values.transpose(2, 0, 1), attrs, encoding or {}
        self.dims = ("band", "y", "x")

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.parametrize(
    "array",
    [
        DataArray(with_dead_band(-1), {"_FillValue": np.float32(-1)}),
        DataArray(with_dead_band(-1), {"nodata": -1, "missing_value": "none"}),
        DataArray(with_dead_band(-1), {"nodatavals": (-1.0, -1.0, -1.0)}),
        DataArray(with_dead_band(np.nan), {}, {"_FillValue": int(BANDS[0, 0, 0])}),
    ],
)
def test_an_xarray_declares_its_missing_data(array):
    before = array.values.copy()
    check_dead_band(gpuseg.Raster(array))
    np.testing.assert_array_equal(array.values, before)


def test_pure_red_in_an_xarray_of_bytes_is_data():
    colors = np.uint8([[[255, 0, 0], [0, 0, 0], [1, 2, 3]]])
    assert gpuseg.Raster(DataArray(colors, {"_FillValue": 0})).valid.tolist() == [[1, 0, 1]]


def place_of_labels(path):
    raster = io.read_raster(path)
    out = path.with_name("labels.tif")
    io.write_labels(out, np.zeros(raster.sizes("YX"), int), like=raster)
    with tifffile.TiffFile(out) as file:
        return {tag.code: tag.value for tag in file.pages.first.tags if tag.code > 30_000}


def saved(path, **options):
    Image.fromarray(BANDS.astype("u1")).save(path, **options)
    return path


@pytest.mark.parametrize(
    ("name", "world", "content"),
    [
        ("a.tif", "a.tfw", WORLD.encode()),
        ("a.png", "a.PGW", WORLD.replace("\n", ",0\r\n\r\n").encode("utf-8-sig")),
        ("a.jpeg", "a.jgw", WORLD.encode("utf-16")),
        ("a.jp2", "a.jp2w", WORLD.encode()),
        ("a.bmp", "a.wld", WORLD.encode()),
        ("a.png", "a.png.aux.xml", b"<GeoTransform>5e5, 10, 0, 4e6, 0, -20</GeoTransform>"),
    ],
)
def test_a_world_file_places_the_labels(tmp_path, name, world, content):
    path = saved(tmp_path / name)
    (tmp_path / world).write_bytes(content)
    (tmp_path / "a.prj").write_text(UTM_33)
    tags = place_of_labels(path)
    assert (tags[33550], tags[33922]) == ((10, 20, 0), (0, 0, 0, 5e5, 4e6, 0))
    assert tags[34735][-4:] == (3072, 0, 1, 32633)
    assert io.read_raster(path).spacing == (20, 10)
    assert {file.name.lower() for file in files_of(path, Request())} == {
        name,
        world.lower(),
        "a.prj",
    }


def test_a_turned_world_file_puts_each_pixel_where_it_says(tmp_path):
    (tmp_path / "a.pgw").write_text("3\n4\n8\n-6\n100\n200\n")
    matrix = np.reshape(place_of_labels(saved(tmp_path / "a.png"))[34264], (4, 4))
    assert (matrix @ [2.5, 1.5, 0, 1])[:2].tolist() == [100 + 2 * 3 + 8, 200 + 2 * 4 - 6]


@pytest.mark.parametrize(
    ("world", "system", "said"),
    [
        (WORLD[3:], "", "5 values"),
        (WORLD.replace("500005", "500,005").replace("-20", "-20.0"), "", "not a number"),
        (WORLD.replace("-20", "0"), "", "no area"),
        (WORLD.replace("-20", "ten"), "", "'ten' is not a number"),
        (WORLD, UTM_33.replace(',AUTHORITY["EPSG","32633"]', ""), "not its coordinate system"),
    ],
)
def test_a_place_that_is_lost_is_said(tmp_path, world, system, said):
    (tmp_path / "a.pgw").write_text(world)
    (tmp_path / "a.prj").write_text(system)
    assert said in str(io.read_raster(saved(tmp_path / "a.png")).notes)


def jp2(path, kind, data):
    coded = bytes(imagecodecs.jpeg2k_encode(BANDS, codecformat="jp2", level=0, bitspersample=15))
    at = coded.index(b"jp2c") - 4
    path.write_bytes(coded[:at] + struct.pack(">I4s", len(data) + 8, kind) + data + coded[at:])
    return path


def test_a_jpeg_2000_keeps_its_place_and_its_bits(tmp_path):
    tags = [(33550, "d", 3, (10, 20, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tifffile.imwrite(tmp_path / "twin.tif", np.zeros((1, 1), "u1"), extratags=tags)
    uuid = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
    path = jp2(tmp_path / "a.jp2", b"uuid", uuid + (tmp_path / "twin.tif").read_bytes())
    assert place_of_labels(path) == {code: value for code, _, _, value in tags}
    assert np.array_equal(io.read_image(path).permute(1, 2, 0), BANDS)
    for kind, data in ((b"uuid", uuid + b"junk"), (b"asoc", b"\0\0\0\x10lbl gml.data")):
        assert "lose its place" in str(io.read_raster(jp2(path, kind, data)).notes)


def test_the_alpha_of_a_deep_jpeg_2000_is_laid_over_white(tmp_path):
    pixels = np.dstack([BANDS, np.where(OUTSIDE, 0, 32767).astype("u2")])
    options = {"level": 0, "bitspersample": 15, "colorspace": imagecodecs.JPEG2K.CLRSPC.SRGB}
    coded = bytearray(imagecodecs.jpeg2k_encode(pixels, **options))
    (tmp_path / "a.jp2").write_bytes(coded)
    assert np.array_equal(io.read_image(tmp_path / "a.jp2").permute(1, 2, 0), pixels)
    # ISO 15444-1, I.5.3.6: each channel's number, type and colour. Type 1 is opacity.
    box = struct.pack(">I4s13H", 34, b"cdef", 4, 0, 0, 1, 1, 0, 2, 2, 0, 3, 3, 1, 0)
    start, end = coded.index(b"jp2h") - 4, coded.index(b"jp2c") - 4
    struct.pack_into(">I", coded, start, end - start + len(box))
    (tmp_path / "a.jp2").write_bytes(coded[:end] + box + coded[end:])
    shown = io.read_image(tmp_path / "a.jp2").permute(1, 2, 0)
    assert np.array_equal(shown, np.where(OUTSIDE[..., None], 32767, BANDS))
