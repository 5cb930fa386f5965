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
