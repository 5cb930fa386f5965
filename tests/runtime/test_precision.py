"""A call leaves PyTorch's precision settings as they were, down to which of them follows which."""

import os
import subprocess
import sys

import pytest
import torch

# A process can leave its first state but not return to it, so each trial has a fork of its own.
TRIALS = """
import itertools, multiprocessing, torch, gpuseg
from torch.backends import cuda, cudnn, mkldnn

OPERATORS = cuda.matmul, mkldnn.matmul, cudnn.conv, cudnn.rnn
CHOICES = (
    "pass",
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
    "cuda.matmul.allow_tf32 = True",
    "cudnn.allow_tf32 = True",
    "cudnn.allow_tf32 = False",
    "torch.backends.fp32_precision = 'tf32'",
    "cudnn.fp32_precision = 'tf32'",
    "cudnn.conv.fp32_precision = 'tf32'",
    "cuda.matmul.fp32_precision = 'ieee'",
)

class Network(torch.nn.AvgPool2d):
    def forward(self, pixels):
        assert {x.fp32_precision for x in OPERATORS} <= {"ieee", "none"}
        return super().forward(pixels)

def answer(question):
    try:
        return eval(question)
    except RuntimeError:
        return "refused"

def readings():
    old = "cudnn.allow_tf32", "cuda.matmul.allow_tf32", "torch.get_float32_matmul_precision()"
    return [x.fp32_precision for x in (torch.backends, cudnn, *OPERATORS)], [*map(answer, old)]

def trial(choices, with_call):
    exec("; ".join(choices))
    if with_call:
        Backbone(Network(16), tokens=4)(torch.rand(3, 32, 32))
    seen = [readings()]
    for setting, value in itertools.product((torch.backends, cudnn), ("ieee", "tf32", "none")):
        setting.fp32_precision = value
        seen.append(readings())
    return seen

def forked(*arguments):
    ours, theirs = multiprocessing.Pipe()
    fork = multiprocessing.get_context("fork")
    process = fork.Process(target=lambda: theirs.send(trial(*arguments)))
    process.start()
    process.join()
    assert process.exitcode == 0, arguments
    return ours.recv()

torch.set_num_threads(1)
Backbone = gpuseg.Backbone
for choices in [("pass",), *itertools.combinations(CHOICES, 2)]:
    assert forked(choices, True) == forked(choices, False), choices
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="PyTorch is too old")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_later_settings_take_the_effect_that_they_would_have_without_our_call():
    subprocess.run([sys.executable, "-c", TRIALS], check=True)
