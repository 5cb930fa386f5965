import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuseg
from gpuseg import io
from tests.scenes import discs

IMAGE, TRUTH = discs(8, 0.03)
BYTES = (255 * IMAGE).astype(np.uint8)


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def save(path, array):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(array).save(path)


def test_a_plate_gives_one_table_also_when_it_is_resumed(cli):
    save("plate/A/=1.png", BYTES)
    save("plate/B/=1.png", np.full_like(BYTES, 30))
    assert cli("count plate -o out")[0] == 0
    save("plate/+é.png", BYTES[:, ::-1])
    Path("plate/broken.png").write_bytes(Path("plate/+é.png").read_bytes()[:300])
    code, printed, _ = cli("count plate -o out --json")
    statuses = sorted(json.loads(line)["status"] for line in printed.splitlines())
    assert (code, statuses) == (1, ["done", "failed", "skipped", "skipped"])

    counts = {row["file"]: int(row["objects"]) for row in rows("out/counts.csv")}
    assert counts == {"A/=1.png": 9, "B/=1.png": 0, "'+é.png": 9}
    table = [row for row in rows("out/objects.csv") if row["file"] == "A/=1.png"]
    labels = io.read_labels("out/A/=1.png").numpy()
    for row in table:
        is_own = labels == int(row["label"])
        assert (float(row["area"]), row["unit"]) == (is_own.sum(), "pixel")
        assert float(row["intensity_sum-0"]) == BYTES[is_own].sum()
    assert len(table) == 9
    assert io.read_image("out/A/=1.outlines.png").shape == (3, *BYTES.shape)


def test_sizes_are_in_the_files_units_and_a_time_lapse_has_frames(cli):
    metadata = {"axes": "TYX", "unit": "um"}
    frames = np.stack([BYTES, 0 * BYTES, BYTES])
    tifffile.imwrite("t.tif", frames, imagej=True, resolution=(2, 2), metadata=metadata)
    assert cli("count t.tif -o out")[0] == 0
    table = rows("out/objects.csv")
    assert [row["frame"] for row in table] == ["0"] * 9 + ["2"] * 9
    assert all(float(row["area"]) == int(row["num_pixels"]) / 4 for row in table)
    assert {row["unit"] for row in table} <= {"um", "µm"}


def test_a_class_of_a_model_and_given_masks_are_split_and_can_be_scored(cli):
    save("in/a.png", BYTES)
    save("masks/a.png", 255 * (TRUTH > 0).astype(np.uint8))
    save("truth/a.png", TRUTH.astype(np.uint8))
    marks = np.zeros(TRUTH.shape, np.uint8)
    marks[::4] = np.where(TRUTH[::4] > 0, 5, 1)
    gpuseg.classify(BYTES, marks).model.save("model")
    for name, flags in (("by_model", "--model model --class 5"), ("by_masks", "--masks masks")):
        assert cli(f"count in -o {name} {flags}")[0] == 0
        code, printed, _ = cli(f"evaluate {name} truth --json --no-boundaries")
        scores = json.loads(printed)
        assert (code, scores["object_f1"]["ods"]) == (0, 1)
        assert scores["dice"]["ods"] >= scores["iou"]["ods"] > 0.9
    code, _, errors = cli("count in -o out --model model --class 2")
    assert (code, "1, 5" in errors) == (2, True)


@pytest.mark.parametrize("flags", ["--class 1", "--masks nowhere", "--diameter 0"])
def test_a_wrong_call_writes_nothing(cli, flags):
    assert (cli(f"count a.png -o out {flags}")[0], Path("out").exists()) == (2, False)


def test_one_channel_is_searched_and_all_are_measured(cli):
    nuclei, _ = discs(8)
    np.save("cells.npy", np.dstack([5 * nuclei[::-1, ::-1], nuclei]))
    assert cli("count cells.npy -o out --channel 1")[0] == 0
    assert (io.read_labels("out/cells.png") > 0).numpy()[nuclei > 0.5].mean() > 0.98
    assert "intensity_mean-1" in Path("out/objects.csv").read_text()
    assert "no channel 2" in cli("count cells.npy -o out --channel 2")[2]
