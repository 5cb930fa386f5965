from typing import NamedTuple

import torch

from gpuseg.core.loop import freezing, iterate


class Halving(NamedTuple):
    error: torch.Tensor


HALVE = freezing(lambda state: Halving(state.error / 2))


def test_each_sample_stops_at_its_own_first_step_under_tol():
    state, converged, steps = iterate(
        HALVE, Halving(torch.tensor([2.0, 8, 1024])), tol=0.6, max_iter=6
    )
    assert state.error.tolist() == [0.5, 0.5, 16]
    assert steps.tolist() == [2, 4, 6]
    assert converged.tolist() == [True, True, False]


def test_nan_is_never_called_converged():
    assert not iterate(HALVE, Halving(torch.tensor([torch.nan])), tol=1, max_iter=3).converged
