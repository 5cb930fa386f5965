from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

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


def test_grey_probabilities_many_labels_and_void_are_told_apart(cli):
    soft = ndimage.gaussian_filter(TRUTH.float().numpy(), 2)
    stripes = np.broadcast_to(np.arange(TRUTH.shape[1]) // 3, TRUTH.shape)
    void = np.where(abs(soft - 0.5) < 0.4, 255, TRUTH)
    io.write_image("a.png", IMAGE)
    for pixels, options, wanted in (
        (255 * soft, "", {0, 1}),
        (stripes, "", set(stripes[0])),
        (void, "", {0, 1}),
        (void, "--void -1", {0, 1, 255}),
    ):
        Image.fromarray(pixels.astype(np.uint8)).save("given.png")
        assert cli(f"refine given.png a.png -o out.png {options}")[0] == 0
        found = set(io.read_labels("out.png").unique().tolist())
        assert found <= wanted
        assert len(found) > 0.7 * len(wanted)
