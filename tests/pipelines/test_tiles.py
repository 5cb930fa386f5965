"""A picture in tiles gives what it gives whole."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import gpuseg
from gpuseg.ops import tiles
from tests.scenes import agreement, photo

ASTRONAUT = data.astronaut()[::2, ::2]


@given(
    st.lists(st.integers(1, 40), min_size=2, max_size=3),
    st.integers(4, 30),
    st.integers(0, 9),
    st.integers(1, 5),
)
def test_the_cores_cover_each_pixel_once(shape, side, margin, multiple):
    numbers, seen = torch.arange(np.prod(shape)).view(shape), torch.zeros(shape)
    for tile in tiles.tiling(shape, 1, side, margin, multiple=multiple):
        seen[tile.core] += 1
        assert torch.equal(numbers[tile.wide][tile.core_in_wide], numbers[tile.core])
        assert all(part.start % multiple == 0 for part in tile.wide[1:])
    assert (seen == 1).all()


def test_sat_chooses_tiles_itself_and_keeps_one_set_of_clusters(monkeypatch):
    whole = gpuseg.sat(ASTRONAUT, 5)
    monkeypatch.setattr(tiles, "MOST_VALUES", 1000)
    monkeypatch.setattr(tiles, "_TILE_VALUES", 1000)
    monkeypatch.setattr(tiles.runs, "__defaults__", (20_000,))
    tiled = gpuseg.sat(ASTRONAUT, 5)
    assert not torch.equal(tiled.smoothed, whole.smoothed)
    assert agreement(tiled.labels, whole.labels) > 0.99
    torch.testing.assert_close(tiled.fidelity, whole.fidelity, rtol=0.01, atol=0)


def test_a_volume_of_two_colours_in_tiles_has_two_regions(monkeypatch):
    monkeypatch.setattr("gpuseg.ops.color._COUNTED", 500)
    volume = torch.zeros(1, 1, 40, 20, 20)
    volume[..., 25:, :, :] = 1
    assert torch.equal(gpuseg.sat(volume, 4, tile=20).labels, volume[0].long())


@pytest.mark.parametrize("em_steps", [0, 1])
def test_classify_learns_one_model_for_all_tiles(em_steps):
    marks = np.zeros((200, 240), int)
    marks[95:105, 100:150], marks[:4] = 3, 7
    whole, tiled = (
        gpuseg.classify(photo(200, 240, noise=0.2), marks, tile=tile, em_steps=em_steps)
        for tile in (0, 120)
    )
    assert agreement(tiled.labels, whole.labels) > 0.998
    assert (tiled.probabilities - whole.probabilities).abs().mean() < 0.01


@pytest.mark.parametrize("preset", ["screen", "document"])
def test_foreground(preset):
    page = np.tile(data.page(), (2, 2))
    whole, tiled = (gpuseg.foreground(page, preset=preset, tile=tile).mask for tile in (0, 200))
    assert whole.any()
    assert agreement(tiled, whole) > 0.995
