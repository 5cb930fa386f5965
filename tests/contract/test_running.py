"""How every method runs: stopping, batches, repeatability, devices, threads and gradients."""

import dataclasses
import io
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from PIL import Image
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode

import gpuseg
from tests.contract.methods import assert_alike, tensors
from tests.scenes import photo, rand
from tests.watching import NoFloat64OnDevice


def test_a_result_is_frozen_and_shows_as_a_picture(method):
    result = method.run(photo())
    assert result.converged.dtype == torch.bool
    assert result.converged
    assert getattr(result, "labels", result.iterations).dtype == torch.int64
    assert getattr(result, "mask", result.converged).dtype == torch.bool
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = None
    assert Image.open(io.BytesIO(result._repr_png_())).height == 40
    assert len(repr(result)) < 400


def test_stopping_short_warns_at_the_callers_line_and_names_the_knob(method):
    with pytest.warns(gpuseg.ConvergenceWarning, match="raise max_iter") as caught:
        result = method.run(photo(noise=0.2), tol=1e-12, max_iter=1)
    assert not result.converged
    assert "tests" in caught[0].filename


def test_tol_0_takes_exactly_max_iter_steps(method, backend):
    assert method.run(photo()[None], tol=0, max_iter=3).iterations.tolist() == [3]


@pytest.mark.parametrize(
    "options", [{"tol": -1}, {"tol": torch.nan}, {"max_iter": 0}, {"max_iter": 2.5}]
)
def test_bad_stopping_arguments_are_named(method, options):
    with pytest.raises(gpuseg.InputError, match=next(iter(options))):
        method.run(photo(), **options)


def test_a_sample_does_not_depend_on_its_batch_mates(method, backend):
    batch = torch.stack([photo(), photo(noise=0.12, seed=1) * 0.5, torch.zeros(3, 40, 48)])
    together, answers = method.run(batch), method.answer(batch)
    for index, image in enumerate(batch):
        assert_alike(method.answer(image), answers[index])
        assert method.run(image).iterations == together.iterations[index]


def test_the_same_call_twice_is_identical_and_leaves_global_random_state_alone(method):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    first = tensors(method.run(photo(80, 90)))
    assert states() == before
    torch.manual_seed(1234)
    for name, value in tensors(method.run(photo(80, 90))).items():
        assert torch.equal(value, first[name])


def test_the_fused_path_agrees_with_the_plain_one(method):
    with gpuseg.use_backend("torch"):
        plain = method.answer(photo(83, 71))
    with gpuseg.use_backend("numba"):
        assert_alike(method.answer(photo(83, 71)), plain)


def test_fake_cuda_tensors_stay_on_the_device_and_are_never_read(method, monkeypatch):
    run = method.on_device() if method.on_device else method.run
    # PyTorch cannot fake Apple's GPUs here, so these tensors stand for those as well.
    monkeypatch.setattr(FakeTensor, "is_mps", FakeTensor.is_cuda, raising=False)
    with FakeTensorMode(allow_non_fake_inputs=True), NoFloat64OnDevice():
        result = run(torch.empty(2, 3, 12, 14, device="cuda"), tol=0, max_iter=2)
    assert {value.device.type for value in tensors(result).values()} == {"cuda"}


def test_one_thread_agrees_with_two_and_the_setting_is_kept(method, threads):
    answers = []
    for count in (1, 2):
        threads(count)
        answers.append(method.answer(photo()))
        assert torch.get_num_threads() == count
    assert_alike(*answers)


def test_two_threads_at_once(method):
    images = [photo(seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(2) as pool:
        for image, answer in zip(images, pool.map(method.answer, images), strict=True):
            assert_alike(answer, method.answer(image))


def test_inside_a_forked_data_loader_worker(method):
    expected = method.answer(photo())
    loader = torch.utils.data.DataLoader(
        [photo()], batch_size=None, collate_fn=method.answer, num_workers=1,
        multiprocessing_context="fork", timeout=200,
    )  # fmt: skip
    assert_alike(next(iter(loader)), expected)


@pytest.mark.parametrize("image", [photo(12, 14), photo(12, 14, noise=0), torch.zeros(3, 12, 14)])
def test_gradients_are_finite_on_noisy_and_on_flat_pictures(method, image):
    if method.soft is None:
        pytest.skip("no output is continuous")
    image = image.clone().requires_grad_()
    soft = getattr(method.run(image), method.soft)
    (soft * rand(*soft.shape)).sum().backward()
    assert image.grad.isfinite().all()
