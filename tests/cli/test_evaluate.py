import json
from pathlib import Path

import numpy as np
from scipy.io import savemat

from gpuseg import io
from tests.scenes import disc


def test_a_hierarchy_is_scored_against_a_bsds_truth(cli):
    Path("truth").mkdir()
    people = np.array([[{"Segmentation": (disc() + 1).numpy().astype(np.uint16)}] * 2])
    savemat("truth/a.mat", {"groundTruth": people})
    assert cli("segment a.png -o out --method hierarchy -k 9 --ucm --preview")[0] == 0
    code, out, _ = cli("evaluate out truth --json")
    assert (code, json.loads(out)["pictures"]) == (0, 1)
    assert json.loads(out)["covering"]["ods"] > 0.95


def test_a_missing_or_misfitting_truth_is_reported_and_the_rest_scored(cli):
    for name in ("out/a", "out/b", "out/c", "truth/a"):
        io.write_labels(f"{name}.png", disc().long())
    io.write_labels("truth/b.png", disc(9, 9))
    code, out, errors = cli("evaluate out truth")
    assert (code, len(errors.splitlines())) == (1, 2)
    assert "boundary_f                  1.0000" in out


def test_void_is_not_scored_unless_told_otherwise(cli):
    truth = disc().long()
    truth[18:22] = 255
    io.write_labels("truth.png", truth)
    io.write_labels("found.png", disc().long())
    _, out, errors = cli("evaluate found.png truth.png --json")
    assert (json.loads(out)["covering"]["ods"], "--ignore -1" in errors) == (1, True)
    assert (
        json.loads(cli("evaluate found.png truth.png --json --ignore -1")[1])["covering"]["ods"]
        < 0.9
    )


def test_volumes_are_paired_by_their_stem_and_scored(cli):
    for name in ("out/a.nii.gz", "truth/a.nii"):
        io.write_labels(name, disc().long().expand(3, 40, 48))
    assert json.loads(cli("evaluate out truth --json")[1])["rand_index"]["ods"] == 1
