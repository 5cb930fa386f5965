"""What is round some text, and its size, do not change what is found of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from benchmarks import damage
from gpuseg.metrics import f1
from tests.pipelines.test_foreground import printed, scanned

COVER = printed()[..., 0]
PAGES = {
    "screen": (0.7 - 0.55 * COVER).astype(np.float32),
    "scan": scanned(0.7 - 0.55 * COVER),
    "negative": 1 - scanned(0.7 - 0.55 * COVER),
}
pages = st.sampled_from(list(PAGES))
tones = st.sampled_from([0.0, 0.45, 1.0])
few = settings(max_examples=10)


def found(image):
    return gpuseg.foreground(image).mask.numpy()


@few
@given(st.sampled_from(["scan", "negative"]), tones, st.integers(3, 90))
def test_a_flat_surround_changes_little_of_a_scan_and_is_no_text(name, tone, width):
    mask = found(np.pad(PAGES[name], width, constant_values=tone))
    assert f1(mask, np.pad(found(PAGES[name]), width)) > 0.9


@few
@given(tones, st.integers(3, 90))
def test_a_flat_surround_changes_little_of_a_screen_with_margins(tone, width):
    """A margin narrower than the widest stroke may be taken for a stroke, as the manual says."""
    page = np.pad(PAGES["screen"], 26, mode="edge")
    mask = found(np.pad(page, width, constant_values=tone))
    assert f1(mask, np.pad(found(page), width)) > 0.9


@few
@given(pages, st.integers(2, 12), st.integers(0, 140))
def test_a_glint_leaves_the_text_alone(name, side, top):
    image = PAGES[name].copy()
    image[top : top + side, 280 : 280 + side] = 1
    assert f1(found(image)[:, :265], found(PAGES[name])[:, :265]) > 0.95


@few
@given(st.floats(0, 1), st.floats(0, 0.006), st.integers(1, 150))
def test_an_empty_page_has_no_text(tone, grain, height):
    image = damage.gaussian(np.full((height, 130), tone), grain, 0).clip(0, 1)
    assert not found(image).any()


@pytest.mark.parametrize("name", PAGES)
@pytest.mark.parametrize(("factor", "least"), [(0.5, 0.7), (2, 0.83)])
def test_text_is_found_at_another_size(name, factor, least):
    truth = damage.resized(COVER, factor) >= 0.5
    assert f1(found(damage.resized(PAGES[name], factor)), truth) > least


@pytest.mark.parametrize("tone", [0.0, 1.0])
def test_blank_frames_leave_the_others_alone(tone):
    page = PAGES["screen"]
    blank = np.full_like(page, tone)
    masks = [result.mask.numpy() for result in gpuseg.video.foreground([blank, page, blank, page])]
    assert not masks[0].any()
    assert not masks[2].any()
    assert (masks[1] == found(page)).all()
    assert (masks[3] == found(page)).all()


@settings(max_examples=4)
@given(tones, st.integers(8, 40))
def test_overlaid_text_is_found_inside_a_flat_surround(tone, width):
    texture = damage.gaussian(np.full(COVER.shape, 0.4), 0.06, 0)
    image = np.pad(texture + (0.9 - texture) * COVER, width, constant_values=tone)
    assert f1(gpuseg.masked_decomposition(image).mask, np.pad(COVER >= 0.5, width)) > 0.9
