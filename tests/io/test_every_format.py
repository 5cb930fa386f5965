"""The same questions, asked of every format."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuseg import InputError, io
from gpuseg.io.formats import FORMATS, format_of
from tests.io.samples import SAMPLES

every = pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.name)


def written(folder, sample, kind="u1", size=(5, 24, 31), spacing=(2, 0.5, 0.25), seed=0):
    size, spacing = (x[1 - sample.volume :] for x in (size, spacing))
    pixels = (
        np.random.default_rng(seed).integers(0, 256 if kind == "u1" else 3000, size).astype(kind)
    )
    sample.write(folder / sample.name, pixels, spacing)
    return folder / sample.name, pixels, spacing


def test_no_format_lacks_a_sample(tmp_path):
    assert {format_of(written(tmp_path, sample)[0]) for sample in SAMPLES} == set(FORMATS)


@every
@settings(max_examples=8)
@given(
    data=st.data(),
    size=st.tuples(st.integers(2, 6), st.integers(8, 40), st.integers(8, 40)),
    spacing=st.tuples(*[st.sampled_from([0.125, 0.5, 2.0, 4.0])] * 3),
)
def test_values_axes_spacing_and_geometry_come_back(tmp_path_factory, sample, data, size, spacing):
    folder, kind = tmp_path_factory.mktemp("trip"), data.draw(st.sampled_from(sample.kinds))
    path, pixels, spacing = written(folder, sample, kind, size, spacing)
    raster = io.read_raster(path)
    assert (raster.axes, raster.sizes("ZYX")) == ("CZYX" if sample.volume else "CYX", pixels.shape)
    if sample.exact:
        assert raster.values.numpy().dtype == pixels.dtype
        assert (raster.values.numpy() == pixels).all()
    if sample.calibrated:
        assert raster.spacing == spacing

    labels = torch.from_numpy(pixels.astype(np.int64) % 4 - 1)
    out = folder / (
        "out.tif" if raster.geometry is None or raster.geometry.affine is None else "out.nii.gz"
    )
    io.write_labels(out, labels, like=raster)
    again = io.read_raster(out)
    assert torch.equal(io.read_labels(out), labels)
    assert again.axes == raster.axes
    if sample.calibrated:
        assert again.spacing == raster.spacing
        assert again.geometry.map_tags == raster.geometry.map_tags
        assert np.array_equal(again.geometry.affine, raster.geometry.affine)


@every
def test_a_cut_file_is_refused_unless_all_its_pixels_are_there(tmp_path, sample):
    path = written(tmp_path, sample)[0]
    whole, content = io.read_image(path), path.read_bytes()
    refused = 0
    for share in (0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99):
        path.write_bytes(content[: int(share * len(content))])
        try:
            with warnings.catch_warnings(action="ignore"):
                assert torch.equal(io.read_image(path), whole), share
        except InputError as error:
            refused += sample.name in str(error)
    assert refused >= 6


@every
def test_the_size_limit_holds(tmp_path, sample):
    with pytest.raises(InputError, match="over the limit"):
        io.read_image(written(tmp_path, sample)[0], max_values=500)


@every
def test_an_option_that_does_not_apply_is_refused(tmp_path, sample):
    path = written(tmp_path, sample)[0]
    with pytest.raises(InputError, match=r"variable|nothing"):
        io.read_image(path, variable="nothing")
    with pytest.raises(InputError, match="no page 99"):
        io.read_image(path, pages=99)
    if not sample.name.endswith(".pdf"):
        with pytest.raises(InputError, match="dpi does not apply"):
            io.read_image(path, dpi=100)
