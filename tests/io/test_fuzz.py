"""Files with random faults give a picture or an `InputError`, in little time and memory."""

import struct
import time
import tracemalloc
import warnings
from contextlib import suppress

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat

from gpuseg import InputError, io
from gpuseg.io.containers import fault_in
from tests.io import test_pages, test_pdf
from tests.scenes import write_clip

STACK = np.random.default_rng(0).integers(0, 256, (3, 6, 8), np.uint8)
MAP = [(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0,) * 6), (42113, "s", 0, "7")]
MAX_VALUES = 100_000
MAX_BYTES = 200_000_000
MAX_SECONDS = 3


def tiff(**options):
    return lambda path: tifffile.imwrite(path, STACK, photometric="minisblack", **options)


def fax(path):
    pages = [Image.fromarray(STACK[0, :rows] > 99) for rows in (6, 5, 6)]
    pages[0].save(path, "TIFF", save_all=True, append_images=pages[1:], compression="group4")


WRITERS = {
    "plain": tiff(metadata=None),
    "shaped": tiff(bigtiff=True, byteorder=">"),
    "map": tiff(extratags=MAP, tile=(16, 16), compression="zlib", planarconfig="separate"),
    "imagej": tiff(imagej=True, metadata={"axes": "ZYX", "spacing": 2}),
    "ome": tiff(ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": 2}),
    "fax": fax,
    "mat": lambda path: savemat(path, {"x": STACK}, appendmat=False),
    "jp2": lambda path: path.write_bytes(imagecodecs.jpeg2k_encode(STACK[0].astype("u2"))),
    "apng": lambda path: path.write_bytes(test_pages.apng([(np.ones((2, 3, 4)), 0, 1, 1)] * 2)),
    "pdf": lambda path: path.write_bytes(
        test_pdf.pdf(test_pdf.FULL, test_pdf.picture(STACK[0]), page="/UserUnit 1.5")
    ),
}


def mutants(content, count, seed=0):
    """With a few bytes changed, a field at its extreme, digits at theirs, or the end cut off."""
    rng = np.random.default_rng(seed)
    digits = [index for index, byte in enumerate(content) if chr(byte) in "0123456789"]
    fields = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\xff\xff", b"\0\0\0\1"]
    for _ in range(count):
        mutant = bytearray(content)
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(content))
            new = rng.bytes(1)
            kind = rng.random()
            if kind < 0.4:
                new = fields[rng.integers(len(fields))]
            elif kind < 0.5 and digits:
                at, new = rng.choice(digits), b"9" * rng.integers(1, 8)
            mutant[at : at + len(new)] = new
        yield mutant[: rng.integers(len(content))] if rng.random() < 0.1 else mutant


@pytest.mark.parametrize("form", WRITERS)
def test_a_picture_with_faults(tmp_path, form):
    path = tmp_path / "a.bin"
    WRITERS[form](path)
    io.read_raster(path, pages=0)
    tracemalloc.start()
    try:
        for number, mutant in enumerate(mutants(path.read_bytes(), 60)):
            path.write_bytes(mutant)
            start = time.process_time()
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                pages = "depth" if number % 2 else 0
                assert io.read_image(path, pages=pages, max_values=MAX_VALUES).numel() > 0
            assert time.process_time() - start < MAX_SECONDS, number
            assert tracemalloc.get_traced_memory()[1] < MAX_BYTES, number
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.avi", "a.mkv"])
def test_a_container_with_faults(tmp_path, name):
    path = tmp_path / name
    write_clip(path, np.zeros((3, 16, 16, 3), np.uint8), codec="ffv1")
    assert fault_in(path) is None
    faults = set()
    for number, mutant in enumerate(mutants(path.read_bytes(), 300)):
        path.write_bytes(mutant)
        faults.add(fault_in(path))
        if number % 10 == 0:
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                assert list(io.read_video(path, max_values=MAX_VALUES))
    assert len(faults) > 10


def test_a_tiff_that_claims_more_than_it_can_hold_is_refused_from_its_header(tmp_path):
    path = tmp_path / "a.tif"
    WRITERS["ome"](path)
    description = tifffile.tiffcomment(path).replace('SizeZ="3"', 'SizeZ="20000000"')
    tifffile.tiffcomment(path, description.encode())
    with pytest.raises(InputError, match="too small for the 20,000,000 planes"):
        io.read_image(path)
    for tags, cause in [
        ({"ImageLength": 1 << 20}, "too few tiles"),
        ({"TileWidth": 1 << 20, "TileLength": 1 << 20}, "over the limit"),
    ]:
        tifffile.imwrite(path, STACK[0], tile=(16, 16), compression="zlib", metadata=None)
        with tifffile.TiffFile(path, mode="r+b") as file:
            for name, value in tags.items():
                file.pages.first.tags[name].overwrite(value)
        with pytest.raises(InputError, match=cause):
            io.read_image(path)


@pytest.mark.parametrize("tag", [(200, 144), (2, 1 << 31)])
def test_a_mat_file_with_a_faulty_type_or_length_is_refused(tmp_path, tag):
    path = tmp_path / "a.mat"
    WRITERS["mat"](path)
    path.write_bytes(path.read_bytes().replace(struct.pack("II", 2, 144), struct.pack("II", *tag)))
    with pytest.raises(InputError, match="values of x do not fit"):
        io.read_image(path)
