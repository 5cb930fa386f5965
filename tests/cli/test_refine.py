from pathlib import Path

import numpy as np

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
