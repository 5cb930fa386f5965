"""What holds for every layer."""

import copy
import io
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import gpuseg
from tests.nn.layers import LAYERS
from tests.scenes import photo, rand
from tests.watching import HostTraffic


@pytest.fixture(params=LAYERS)
def make(request):
    return LAYERS[request.param]


def batch(height=12, width=14):
    return torch.stack([photo(height, width, noise=0.1, seed=seed) for seed in (0, 1)])


def gradients(layer, image):
    image = image.clone().requires_grad_()
    output = layer(image)
    loss = (output * rand(*output.shape)).sum()
    return output, *torch.autograd.grad(loss, [image, *layer.parameters()], materialize_grads=True)


@pytest.mark.parametrize("size", [(5, 6), (11, 13)])
def test_gradients_to_input_and_parameters_agree_with_differences(make, size):
    layer = make(3).double()
    names, values = zip(*layer.named_parameters(), strict=True)

    def run(image, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), image)

    image = rand(1, 3, *size, dtype=torch.float64).requires_grad_()
    with gpuseg.use_backend("torch"):
        assert torch.autograd.gradcheck(run, (image, *values), fast_mode=True)


@pytest.mark.parametrize(
    "image",
    [torch.zeros(1, 3, 12, 14), torch.ones(1, 3, 1, 1), photo(12, 14, noise=0)[None], batch()[:0]],
)
def test_gradients_are_finite_on_flat_tiny_and_empty_input(make, image):
    assert all(part.isfinite().all() for part in gradients(make(3), image))


@pytest.mark.parametrize("kind", ["blank", "saturated", "tied"])
def test_gradients_keep_their_usual_size_behind_a_convolution(make, kind):
    image = {
        "blank": 0 * batch(),
        "saturated": (batch() > 0.5) * 1e3,
        "tied": batch()[:, :1].expand(-1, 3, -1, -1),
    }[kind]
    bias = torch.tensor([0.3, -0.2, 0.1]).view(3, 1, 1).mul(kind == "blank").requires_grad_()
    output = make(3)(image + bias)
    (output * rand(*output.shape)).mean().backward()
    assert bias.grad.abs().max() < 1e3


@pytest.mark.parametrize("push", [-100.0, 100.0])
def test_no_value_of_a_parameter_breaks_a_layer(make, push):
    layer = make(2)
    for parameter in layer.parameters():
        parameter.data += push
    assert all(part.isfinite().all() for part in gradients(layer, batch()))


def test_checkpoints_change_neither_values_nor_gradients(make):
    with gpuseg.use_backend("torch"):
        found = [
            gradients(make(6, checkpoint=x).double(), batch(5, 6).double()) for x in (True, False)
        ]
    torch.testing.assert_close(*found)


def test_inference_on_kernels_and_single_samples_agree_with_training(make):
    layer = make(3).eval()
    expected = layer(batch())
    with torch.inference_mode():
        torch.testing.assert_close(layer(batch()), expected, atol=2e-3, rtol=0)
        torch.testing.assert_close(layer(batch()[1:]), expected[1:], atol=2e-3, rtol=0)


def test_autocast_changes_nothing_and_half_models_keep_their_type(make):
    layer = make(2)
    with torch.autocast("cpu", torch.bfloat16):
        cast = layer(batch())
    assert torch.equal(cast, layer(batch()))
    assert layer.to(torch.bfloat16)(batch().bfloat16()).dtype == torch.bfloat16


def test_weights_survive_saving_and_copying(make):
    trained, fresh, stream = make(2), make(2), io.BytesIO()
    for parameter in trained.parameters():
        parameter.data += 0.3
    assert not torch.equal(fresh(batch()), trained(batch()))
    torch.save(trained.state_dict(), stream)
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    assert torch.equal(copy.deepcopy(fresh)(batch()), trained(batch()))


def test_stored_weights_of_format_1_load_and_later_ones_are_refused():
    layers = torch.nn.ModuleDict(
        {name: make(2) for name, make in LAYERS.items() if name != "Refine"}
    )
    stored = safetensors.torch.load_file(Path(__file__).parents[1] / "stored/layers-1.safetensors")
    outputs = {name: stored.pop(f"output.{name}") for name in layers}
    layers.load_state_dict(stored)
    # In float64, as PFE's two channels are nearly parallel here, which magnifies a CPU's own rounding.
    for name, layer in layers.items():
        torch.testing.assert_close(layer(batch(6, 7).double()), outputs[name], atol=1e-4, rtol=0)
    with pytest.raises(gpuseg.InputError, match="version 2; upgrade"):
        layers.load_state_dict(stored | {"PFE.format_version": torch.tensor(2)})


def test_stored_weights_of_refine_give_the_answers_that_they_gave():
    layer = LAYERS["Refine"](2)
    stored = safetensors.torch.load_file(Path(__file__).parents[1] / "stored/refine-1.safetensors")
    output = stored.pop("output")
    layer.load_state_dict(stored)
    torch.testing.assert_close(layer(batch(24, 30)), output, atol=1e-4, rtol=0)


def test_nothing_passes_between_host_and_device(make):
    layer = make(2)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        weights = {name: value.to("cuda") for name, value in layer.state_dict().items()}
        image = torch.empty(2, 3, 12, 14, device="cuda")
        with HostTraffic() as traffic:
            assert torch.func.functional_call(layer, weights, image).is_cuda
    assert not traffic.seen


def test_it_compiles_as_one_graph(make):
    layer = make(2)
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    torch.testing.assert_close(
        gradients(compiled, batch()), gradients(layer, batch()), atol=1e-3, rtol=1e-3
    )


@pytest.mark.parametrize("bad", [photo(), photo().numpy(), torch.zeros(1, 3, 0, 4)])
def test_what_is_no_batch_is_refused(bad):
    with pytest.raises(gpuseg.InputError, match="image must be"):
        gpuseg.nn.Smooth(2)(bad)


def _train_on_a_rank(rank, folder):
    torch.distributed.init_process_group(
        "gloo", init_method=(folder / "meeting").as_uri(), rank=rank, world_size=2
    )
    for name, make in LAYERS.items():
        model = torch.nn.parallel.DistributedDataParallel(make(2))
        for _ in range(2):  # A parameter that got no gradient fails only the second round.
            model.zero_grad()
            model(batch()[rank : rank + 1]).square().mean().backward()
        torch.save([p.grad for p in model.parameters()], folder / f"{name[-6:]}{rank}")
    # A model that outlives its group can abort the process as that ends.
    del model
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


def test_two_ranks_get_the_gradient_of_the_whole_batch(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("GPUSEG_BACKEND", "torch")
    torch.multiprocessing.spawn(_train_on_a_rank, (tmp_path,), nprocs=2)
    for name, make in LAYERS.items():
        layer = make(2)
        expected = torch.autograd.grad(layer(batch()).square().mean(), list(layer.parameters()))
        for rank in (0, 1):
            found = torch.load(tmp_path / f"{name[-6:]}{rank}")
            torch.testing.assert_close(found, list(expected), atol=1e-4, rtol=1e-2)
