import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import block_reduce

from gpuseg.paint.marks import Marks

POINTS = st.lists(st.tuples(st.floats(-9, 40), st.floats(-9, 30)), min_size=1, max_size=3)
STROKES = st.fixed_dictionaries(
    {
        "kind": st.just("stroke"), "points": POINTS, "value": st.integers(0, 3),
        "radius": st.sampled_from([0.5, 1.5, 4.5]), "z": st.integers(0, 2),
    }
)  # fmt: skip


def blank():
    return Marks(np.zeros((3, 23, 31), np.uint8), None, (2, 3, 4))


@given(st.lists(STROKES | st.just({"kind": "clear"}), max_size=6))
def test_undo_and_redo_walk_through_every_state_and_the_preview_follows(edits):
    marks, states = blank(), [blank().values]
    for number, edit in enumerate(edits):
        marks.edit(edit | {"id": number}, {1, 2, 3})
        states.append(marks.values.copy())
    for kind, expected in (("undo", states[-2::-1]), ("redo", states[1:])):
        for number, state in enumerate(expected):
            marks.edit({"kind": kind, "id": (kind, number)}, set())
            assert (marks.values == state).all()
            assert (marks.preview.values == block_reduce(state, (2, 3, 4), np.max)).all()


@given(STROKES)
def test_a_stroke_covers_what_is_within_its_radius_to_a_pixel_or_so(stroke):
    marks = blank()
    marks.edit(stroke | {"id": 0, "value": 1}, {1})
    points = np.array(stroke["points"] + stroke["points"][-1:])
    path = np.linspace(points[:-1], points[1:], 200).reshape(-1, 2)
    centers = np.stack(np.meshgrid(np.arange(31), np.arange(23)), 2) + 0.5
    beyond = np.linalg.norm(centers[:, :, None] - path, axis=3).min(2) - stroke["radius"]
    covered = marks.values[stroke["z"]] > 0
    assert covered[beyond < -1.6].all()
    assert not covered[beyond > 1.6].any()
