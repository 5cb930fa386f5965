"""Each proximal map, plain and fused, against brute-force minimisation."""

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from gpuseg.ops import prox
from gpuseg_kernels.aitv import cpu

PENALTIES = {
    "aitv": lambda x, alpha: np.abs(x).sum(0) - alpha * np.linalg.norm(x, axis=0),
    "tv": lambda x, _: np.linalg.norm(x, axis=0),
    "half": lambda x, _: np.linalg.norm(x, axis=0) ** 0.5,
    "two_thirds": lambda x, _: np.linalg.norm(x, axis=0) ** (2 / 3),
}
PLAIN = {
    "aitv": prox.l1_minus_l2,
    "tv": lambda y, beta, _: prox.l2(y, beta),
    "half": lambda y, beta, _: prox.l2_half(y, beta),
    "two_thirds": lambda y, beta, _: prox.l2_two_thirds(y, beta),
}


@pytest.mark.parametrize("name", PENALTIES)
@given(st.lists(st.floats(-2, 2), min_size=2, max_size=3), st.floats(0.05, 1.5), st.floats(0, 1))
@example([1.5, -1.2], 1.0, 0.5)  # The three cases of Lemma 2, and a tie.
@example([0.3, -0.8], 1.0, 0.5)
@example([0.3, -0.4], 1.0, 0.5)
@example([0.8, -0.8, 0.8], 1.0, 0.9)
def test_no_point_of_a_fine_grid_does_better(name, vector, beta, alpha):
    y = np.array(vector)[:, None]

    def objective(x):
        return PENALTIES[name](x, alpha) + ((x - y) ** 2).sum(0) / (2 * beta)

    line = np.linspace(0, 2.2, 400 if len(y) == 2 else 60)
    grid = np.stack(np.meshgrid(*[line] * len(y))).reshape(len(y), -1) * np.where(y < 0, -1, 1)
    plain = PLAIN[name](torch.tensor(y)[None], torch.tensor(beta, dtype=torch.float64), alpha)[0]
    fused = y.copy()
    with np.errstate(all="ignore"):
        cpu._shrink_rows(
            fused[0], fused[1], fused[-1], len(y), cpu.SHRINKAGES.index(name), beta, alpha
        )
    assert max(objective(plain.numpy()), objective(fused)) <= objective(grid).min() + 1e-9


@given(st.floats(-50, 50), st.floats(0.01, 50), st.floats(0.01, 5))
def test_the_poisson_map_zeroes_the_derivative(y, beta, count):
    x = float(prox.poisson(*torch.tensor([y, beta, count], dtype=torch.float64)))
    assert x > 0
    assert 1 - count / x + (x - y) / beta == pytest.approx(0, abs=1e-6)
