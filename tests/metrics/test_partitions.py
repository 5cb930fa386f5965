import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from skimage.metrics import variation_of_information
from sklearn.metrics import rand_score

from gpuseg import metrics

labelings = arrays(np.int64, (5, 6), elements=st.sampled_from([0, 1, 2, 700]))


def bands(*widths):
    return torch.arange(len(widths)).repeat_interleave(torch.tensor(widths)).expand(200, -1)


@given(labelings, labelings)
def test_region_measures_against_other_libraries_and_brute_force(ours, theirs):
    assert metrics.rand_index(ours, theirs) == pytest.approx(
        rand_score(ours.ravel(), theirs.ravel())
    )
    expected = variation_of_information(ours, theirs).sum()
    assert metrics.variation_of_information(ours, theirs) == pytest.approx(expected, abs=1e-9)
    best = [
        max(metrics.iou(ours == a, theirs == b) for a in np.unique(ours)) for b in theirs.ravel()
    ]
    assert metrics.covering(ours, theirs) == pytest.approx(np.mean(best))


def test_borders_match_within_the_tolerance_one_to_one_and_with_anybody():
    truth = bands(100, 100)
    assert metrics.boundary_f(bands(102, 98), truth) == 1
    assert metrics.boundary_f(bands(103, 97), truth) == 0
    assert metrics.boundary_f(bands(99, 2, 99), truth) == pytest.approx(2 / 3)
    assert metrics.boundary_f(bands(50, 50, 100), [truth, bands(50, 150)]) == 1


def test_objects_and_parts_by_hand():
    assert metrics.object_part_f(bands(100, 100), bands(98, 102)) == 1
    # One object and two parts; the truth's split region is wholly covered by its pieces.
    precision = (1 + 0.1 + 0.1) / 3
    assert metrics.object_part_f(bands(100, 50, 50), bands(100, 100)) == pytest.approx(
        2 * precision / (1 + precision)
    )


def test_ods_takes_one_scale_for_all_and_ois_one_for_each():
    scales = [bands(50, 50, 100), bands(100, 100)]
    score = metrics.evaluate([(scales, scales[0]), (scales, [scales[1], scales[1]])])["covering"]
    assert score.curve == pytest.approx(((1 + 2 * 0.75) / 3, (0.75 + 2) / 3))
    assert (score.scale, score.ois) == (1, 1)
