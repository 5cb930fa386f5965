import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gpuseg.metrics import object_f1

maps = arrays(np.int64, (4, 5), elements=st.integers(0, 3))


@given(maps, maps, st.sampled_from([0.5, 0.7]))
def test_it_agrees_with_trying_every_pair(first, second, threshold):
    first[0, :2] = second[0, :2] = 1, 2
    ours, theirs = ([x == n for n in np.unique(x[x > 0])] for x in (first, second))
    matches = sum((a & b).sum() > threshold * (a | b).sum() for a in ours for b in theirs)
    wanted = 2 * matches / (len(ours) + len(theirs))
    assert object_f1(first, second, threshold=threshold) == pytest.approx(wanted)


def test_a_masks_objects_are_its_pieces_and_no_objects_match_none():
    labels = np.array([[1, 1, 0, 2, 2, 0, 3]])
    assert object_f1(255 * (labels > 0), labels) == object_f1(labels, labels > 0) == 1
    assert (object_f1(0 * labels, 0 * labels), object_f1(0 * labels, labels)) == (1, 0)
