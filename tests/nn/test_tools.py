"""Every layer and loss under each of PyTorch's tools. The manual's table comes from `SUPPORT`.

Run this file to write that table anew.
"""

import re
from pathlib import Path

import pytest
import torch
from torch import func

import gpuseg
from tests.nn.layers import LAYERS, LOSSES
from tests.scenes import photo

MODULES = {name: make for name, make in (LAYERS | LOSSES).items() if ":" not in name}
MANUAL = Path(__file__).parents[2] / "docs/layers.md"
TABLE = re.compile(r"^\| tool \|.*\n(?:\|.*\n)*", re.M)


def batch(height=12, width=14):
    return torch.stack([photo(height, width, noise=0.1, seed=seed) for seed in (0, 1)])


def close(found, wanted):
    assert (found - wanted).norm() <= 0.01 * wanted.norm()


def weights_for(output):
    return torch.arange(1, 1 + output.numel()).sin().view(output.shape)


def weighted(module):
    def loss(image):
        output = module(image)
        return (output * weights_for(output)).sum()

    return loss


def eager_gradient(module, image):
    leaf = image.clone().requires_grad_()
    return torch.autograd.grad(weighted(module)(leaf), leaf)[0]


def meta_device(make):
    with torch.device("meta"):
        module = make(2)
    assert module.to_empty(device="cpu")(batch()).equal(make(2)(batch()))


def reset_parameters(make):
    module = make(2)
    for tensor in module.state_dict().values():
        tensor.fill_(1)
    for part in module.modules():
        if hasattr(part, "reset_parameters"):
            part.reset_parameters()
    assert module(batch()).equal(make(2)(batch()))


def from_pretrained(make):
    transformers = pytest.importorskip("transformers")

    class Extended(transformers.ResNetModel):
        def __init__(self, config):
            super().__init__(config)
            self.added = make(2)
            self.post_init()

    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1])
    transformers.ResNetModel(config).save_pretrained("old")
    model = Extended.from_pretrained("old")
    assert model.added(batch()).equal(make(2)(batch()))
    for parameter in model.added.parameters():
        parameter.data += 0.2
    model.save_pretrained("trained")
    assert Extended.from_pretrained("trained").added(batch()).equal(model.added(batch()))


def grad(make):
    for module in make(2), make(2, checkpoint=True):
        close(func.grad(weighted(module))(batch()), eager_gradient(module, batch()))


def vmap(make):
    module, samples = make(2), batch()[:, None]
    close(func.vmap(module)(samples), torch.stack(list(map(module, samples))))
    each = func.vmap(func.grad(weighted(module)))(samples)
    close(each[1], eager_gradient(module, samples[1]))


def jvp(make):
    module, image = make(2).double(), batch().double()
    direction = eager_gradient(module, image)
    close(func.jvp(weighted(module), (image,), (direction,))[1], direction.square().sum())


def compile_at_two_sizes(make):
    torch.compiler.reset()
    module = make(1)
    compiled = torch.compile(module, backend="eager", fullgraph=True)
    for image in batch(), batch(15, 18):
        close(compiled(image), module(image))


def export(make):
    module = make(1)
    close(torch.export.export(module, (batch(),)).module()(1 - batch()), module(1 - batch()))


def onnx(make):
    pytest.importorskip("onnxruntime")
    module = make(1).eval()
    program = torch.onnx.export(module, (batch(),), dynamo=True, optimize=False, verbose=False)
    close(program(1 - batch())[0], module(1 - batch()))


def trace(make):
    torch.jit.trace(make(1), (batch(),))


# Each tool's check, and the modules with which the tool raises an error.
SUPPORT = {
    "building on the meta device, and `to_empty`": (meta_device, ()),
    "`reset_parameters`": (reset_parameters, ()),
    "Hugging Face's `from_pretrained`": (from_pretrained, ()),
    "`torch.func.grad`": (grad, ()),
    "`torch.func.vmap`": (vmap, ()),
    "`torch.func.jvp`": (jvp, ()),
    "`torch.compile` as one graph, at several sizes": (compile_at_two_sizes, ()),
    "`torch.export`, at a fixed size": (export, ()),
    "ONNX with `dynamo=True`, at a fixed size": (
        onnx,
        ("SaT", "DNCut", "PFE", "SparseDecomposition"),
    ),
    "`torch.jit.trace`": (trace, tuple(MODULES)),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("tool", SUPPORT, ids=lambda tool: SUPPORT[tool][0].__name__)
def test_it_gives_the_eager_result_or_an_error(tool, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check, refusing = SUPPORT[tool]
    if name not in refusing:
        check(MODULES[name])
        return
    with pytest.raises(gpuseg.InputError if check is trace else torch.onnx.OnnxExporterError):
        check(MODULES[name])


def table():
    rows = ["| tool | works with | raises an error with |", "| --- | --- | --- |"]
    for tool, (_, refusing) in SUPPORT.items():
        names = ", ".join(f"`{name}`" for name in refusing)
        cells = {0: "all | ", len(MODULES): " | all"}.get(len(refusing), f"the others | {names}")
        rows.append(f"| {tool} | {cells} |")
    return "\n".join(rows) + "\n"


def test_the_manual_has_this_table():
    assert TABLE.search(MANUAL.read_text("utf-8"))[0] == table()


def test_every_module_is_here():
    assert set(MODULES) == set(gpuseg.nn.__all__)


if __name__ == "__main__":
    MANUAL.write_text(TABLE.sub(table(), MANUAL.read_text("utf-8")), "utf-8")
