from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from gpuseg import io
from gpuseg.metrics import iou
from tests.pipelines.test_refine import IMAGE, LOGITS, TRUTH


def test_a_folder_of_logits_and_masks_and_a_picture_with_neither(cli):
    for name in "abc":
        io.write_image(f"in/{name}.png", IMAGE)
    io.write_labels("net/b.png", 7 * TRUTH.roll(2, 1).long())
    np.save("net/a.npy", LOGITS.numpy())
    code, _, errors = cli("refine net in -o out")
    assert (code, "0 files of its stem" in errors, Path("out/c.png").exists()) == (1, True, False)
    assert iou(io.read_labels("out/a.png") == 1, TRUTH) > 0.98
    assert iou(io.read_labels("out/b.png") == 7, TRUTH) > 0.97


@pytest.mark.parametrize(("axes", "label"), [("CYX", 1), ("YXC", 6)])
def test_the_order_of_the_logits_axes_can_be_stated(cli, axes, label):
    logits = np.zeros((8, 8, 8), np.float32)
    logits[1] += 9
    logits[..., 6] += 5
    np.save("cube.npy", logits)
    Image.new("L", (32, 32)).save("flat.png")
    assert cli(f"refine cube.npy flat.png -o out.png --logit-axes {axes}")[0] == 0
    assert (io.read_labels("out.png") == label).all()
