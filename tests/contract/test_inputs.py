"""Every method takes every ordinary form of a picture, and refuses the rest by name."""

import numpy as np
import pytest
import torch
from PIL import Image

import gpuseg
from tests.contract.methods import METHODS, assert_alike, tensors
from tests.scenes import photo, rand


def test_every_public_function_is_in_the_suite():
    functions = {
        name for name in gpuseg.__all__ if name.islower() and callable(getattr(gpuseg, name))
    }
    # These do not turn one picture into a result by iterating, and have tests of their own.
    assert functions - {
        "use_backend",
        "boundaries",
        "instances",
        "learn_subspace",
        "masked_rpca",
        "motion_segmentation",
        "matte",
        "refine",
    } == {method.name.partition(":")[0] for method in METHODS}


def test_a_batch_axis_comes_out_only_if_it_went_in(method):
    single, batched = tensors(method.run(photo())), tensors(method.run(photo()[None]))
    assert single["converged"].shape == single["iterations"].shape == ()
    for name, value in single.items():
        assert batched[name].shape == (1, *value.shape)


def test_a_picture_with_no_channel_axis(method):
    result = method.run(photo()[0])
    assert all(getattr(result, name).shape == (40, 48) for name in method.pictures)
    assert method.answer(photo()[0]).shape[-2:] == (40, 48)
    if method.takes_any_scale:
        assert torch.equal(
            method.answer(photo()[0]).squeeze(), method.answer(photo()[:1]).squeeze()
        )


def test_volumes_work_or_are_refused(method):
    volume = photo(12, 14)[None, :, None].repeat(2, 1, 5, 1, 1)
    if method.volumes:
        assert method.answer(volume).shape[-3:] == (5, 12, 14)
    else:
        with pytest.raises(gpuseg.InputError, match="shape"):
            method.run(volume)


def _array(image):
    return image.permute(1, 2, 0).contiguous().numpy()


def _read_only(image):
    array = _array(image)
    array.flags.writeable = False
    return array


LAYOUTS = {
    "array": _array,
    "read-only": _read_only,
    "big-endian": lambda image: _array(image).astype(">f4"),
    "negative strides": lambda image: _array(image)[::-1, ::-1].copy()[::-1, ::-1],
    "fortran": lambda image: np.asfortranarray(_array(image)),
    "channels last": lambda image: torch.from_numpy(_array(image)).permute(2, 0, 1),
    "strided": lambda image: image.repeat_interleave(2, 2)[..., ::2],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_memory_layout_changes_nothing(method, layout):
    assert torch.equal(method.answer(LAYOUTS[layout](photo())), method.answer(photo()))


ENCODINGS = {
    "uint8": lambda image: (image * 255).round().to(torch.uint8),
    "uint16": lambda image: (_array(image) * 65535).round().astype(np.uint16),
    "12 bits": lambda image: (_array(image) * 4095).round().astype(np.uint16),
    "int16": lambda image: (image * 255).round().to(torch.int16),
    "int64": lambda image: (image * 255).round().long(),
    "PIL": lambda image: Image.fromarray((_array(image) * 255).round().astype(np.uint8)),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_integer_encodings_give_the_result_of_floats_in_0_to_1(method, encoding):
    image = (photo() * 0.8 * 255).round() / 255
    assert_alike(method.answer(ENCODINGS[encoding](image)), method.answer(image))


def test_float_pictures_keep_their_units(method):
    unit, wide = tensors(method.run(photo())), tensors(method.run(photo() * 255))
    for name in {"labels", "mask", *method.pictures} & unit.keys():
        assert_alike(wide[name] / 255 if name in method.pictures else wide[name], unit[name])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.bool, torch.int8])
def test_narrow_types_are_computed_in_float32(method, dtype):
    image = {
        torch.bool: photo() > 0.4,
        torch.int8: photo() * 127 - 60 * method.takes_any_scale,
    }.get(dtype, photo()).to(dtype)
    narrow, wide = tensors(method.run(image)), tensors(method.run(image.float()))
    assert {value.dtype for value in narrow.values()} <= {torch.float32, torch.int64, torch.bool}
    for name in {"labels", "mask"} & narrow.keys():
        assert torch.equal(narrow[name], wide[name])


def test_float64_is_kept(method):
    with gpuseg.use_backend("torch"):
        values = tensors(method.run(photo().double())).values()
    assert {value.dtype for value in values} <= {torch.float64, torch.int64, torch.bool}


def test_autocast_changes_nothing(method, backend):
    with torch.autocast("cpu", torch.bfloat16):
        cast = method.answer(photo())
    assert torch.equal(cast, method.answer(photo()))


def test_the_input_is_neither_changed_nor_shared(method):
    image = photo()
    for value in tensors(method.run(image)).values():
        value.zero_()
    assert torch.equal(image, photo())


@pytest.mark.parametrize("size", [(1, 1), (1, 17), (17, 1), (2, 3), (13, 31)])
def test_tiny_and_prime_sizes(method, backend, size):
    result = method.run(rand(3, *size))
    assert all(value.isfinite().all() for value in tensors(result).values())
    assert method.answer(rand(3, *size)).shape[-2:] == size


@pytest.mark.parametrize("level", [0.0, 0.37, 1.0])
def test_a_constant_picture(method, backend, level):
    result = method.run(torch.full((3, 12, 15), level))
    assert all(value.isfinite().all() for value in tensors(result).values())
    # Marks make two classes of any picture.
    if hasattr(result, "labels") and method.name != "classify":
        assert len(result.labels.unique()) == 1
    for name in method.pictures:
        torch.testing.assert_close(getattr(result, name), torch.full((3, 12, 15), level))


def test_an_empty_batch(method):
    assert all(len(value) == 0 for value in tensors(method.run(torch.zeros(0, 3, 8, 9))).values())


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_a_value_that_is_not_finite_is_located(method, bad):
    image = photo()
    image[1, 5, 7] = bad
    with pytest.raises(gpuseg.InputError, match=r"NaN or infinity at index \(1, 5, 7\)"):
        method.run(image)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (torch.zeros(3, 0, 5), "empty"),
        (torch.zeros(1, 1, 2, 2, 2, 2), "shape"),
        (np.zeros((2, 5, 5, 3)), "shape"),
        (torch.zeros(5, 5, dtype=torch.complex64), "real"),
        (np.full((5, 5), "a"), "real"),
        ("photo.png", "gpuseg.io"),
    ],
)
def test_what_is_no_picture_is_refused(method, image, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        method.run(image)


@pytest.mark.parametrize("image", [photo().permute(1, 2, 0), photo().numpy()])
def test_swapped_axes_are_named(method, image):
    with pytest.warns(UserWarning, match="axis order"):
        method.run(image, tol=0, max_iter=1)
