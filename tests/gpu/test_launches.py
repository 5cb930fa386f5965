"""What whole calls would ask of a GPU's queue."""

import functools

import pytest
import torch

import gpuseg
from benchmarks.counting import Counts, whole
from gpuseg.cli.workloads import workloads
from gpuseg.core import execution
from tests.contract.methods import assert_alike, strokes
from tests.scenes import net, photo, randn

pytest.importorskip("triton")

BUDGETS = {"sat": 400, "cutout": 1000, "classify": 900, "matte": 900, "pfe": 2000, "refine": 400}
made = functools.cache(workloads)


@pytest.fixture(autouse=True)
def _on_the_cpu(device):
    if device.type != "cpu":
        pytest.skip("launches are counted on CPU tensors")


@pytest.mark.parametrize("name", BUDGETS)
def test_a_call_keeps_to_its_budget_and_a_batch_of_8_takes_little_more(name):
    one, eight = (whole(made(count)[name])["launches"] for count in (1, 8))
    assert 100 < one <= BUDGETS[name]
    assert eight <= 1.5 * one


@pytest.mark.parametrize("name", [f"nn.{name}" for name in gpuseg.nn.__all__])
def test_a_layer_reads_and_copies_nothing_forward_or_backward(name):
    whole(made(1, (20, 28))[name])
    counts = whole(made(2, (27, 22))[name])
    assert (counts["launches"] > 20, counts["reads"], counts["copies"]) == (True, 0, 0)


def test_the_stand_ins_count_what_the_interpreter_launches(monkeypatch):
    from gpuseg_kernels.launch.cuda import kernel

    image, counts = photo(9, 11), Counts()
    run = functools.partial(gpuseg.sat, image, 2, restarts=1, tol=0, max_iter=3)
    with gpuseg.use_backend("triton"):
        run()
        with monkeypatch.context() as patch, counts.watching_reads():
            patch.setattr(kernel, "__call__", counts.watching(kernel.__call__))
            run()
    assert whole(run)["launches"] == counts.totals["launches"]


@pytest.mark.parametrize("options", [{}, {"em_steps": 1}, {"classifier": gpuseg.Lorsal(tol=1e-3)}])
def test_classify_gives_a_joint_batch_what_it_gives_each_picture(options, monkeypatch):
    image, truth = net((40, 48), 1)
    batch = torch.stack([photo(), image.expand(3, -1, -1), photo(noise=0.1, seed=1), photo()])
    marks = torch.from_numpy(strokes(batch)).repeat(4, 1, 1)
    marks[1], marks[2, -1, :9], marks[3, -1, :9] = 0, 2, 5
    marks[1, 2::9, 2::9] = 1 + truth[2::9, 2::9].long()
    alone = gpuseg.classify(batch, marks, **options)
    monkeypatch.setattr(execution, "is_queued", lambda _: True)
    joint = gpuseg.classify(batch, marks, **options)
    assert_alike(joint.labels, alone.labels)
    for image, *models in zip(batch, joint.models, alone.models, strict=True):
        assert_alike(*(gpuseg.classify(image, model=model).labels for model in models))


def test_refine_gives_a_joint_batch_what_it_gives_each_picture(monkeypatch):
    batch, logits = torch.stack([photo(), photo(seed=1)]), randn(2, 4, 5, 6)
    logits[0, 1] -= 4
    with gpuseg.use_backend("torch"):
        alone = gpuseg.refine(logits, batch).probabilities
        monkeypatch.setattr(execution, "is_queued", lambda _: True)
        torch.testing.assert_close(gpuseg.refine(logits, batch).probabilities, alone)
    assert alone[0, 1].max() == 0 < alone[1, 1].max()
