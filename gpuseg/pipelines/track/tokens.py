"""What a backbone has learned of one object: a ridge regression from tokens to its share of them."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.backbones.backbone import Backbone
from gpuseg.ops import resize
from gpuseg.ops.matrices import identity
from gpuseg.pipelines.track import defaults
from gpuseg.pipelines.track.colors import as_rows, some_of


class View:
    """A backbone's tokens of one part of a frame, as `points` `(N, F)` on a `grid`."""

    def __init__(self, backbone: Backbone, pixels: Tensor) -> None:
        blocks = round(defaults.DEPTH * backbone.blocks) or None
        tokens = backbone.embed(pixels, tokens=defaults.TOKENS, blocks=blocks)
        self.grid = tokens.shape[2], tokens.shape[3]
        self.points = as_rows(tokens)

    def shares(self, mask: Tensor) -> Tensor:
        """`(N,)`: how much of each token a mask `(h, w)` of the same part covers."""
        return functional.adaptive_avg_pool2d(mask[None].to(self.points), self.grid).flatten()

    def enlarged(self, scores: Tensor, shape: tuple[int, int]) -> Tensor:
        """From `(objects, N)` to `(1, objects, *shape)`."""
        return resize.linear(scores.view(1, -1, *self.grid), shape)


class TokenModel:
    """Its memory has a fixed size. Marked frames count for good, and the others fade."""

    def __init__(self, view: View) -> None:
        self._mean = view.points.mean(0)
        width = len(self._mean) + 1
        self._marked = view.points.new_zeros(width, width + 1)
        self._recent = torch.zeros_like(self._marked)
        self._exemplars = view.points[:0]
        self._weights = self._marked[:, -1]

    def learn_marked(self, view: View, mask: Tensor, *, is_close_up: bool) -> None:
        """What was tracked up to here is forgotten, since a mark suggests that it was wrong."""
        shares = view.shares(mask)
        weight = defaults.MARKED_WEIGHT if is_close_up else 1
        self._marked = self._marked + weight * self._moments(view, shares)
        self._recent = torch.zeros_like(self._recent)
        if is_close_up:
            own = some_of(self._centered(view), shares >= shares.max() / 2, defaults.EXEMPLARS)
            both = torch.cat([self._exemplars, own])
            self._exemplars = some_of(both, torch.ones_like(both[:, 0]), 2 * defaults.EXEMPLARS)
        self._solve()

    def learn(self, view: View, mask: Tensor) -> None:
        self._recent = defaults.DECAY * self._recent + self._moments(view, view.shares(mask))
        self._solve()

    def scores(self, view: View) -> Tensor:
        """`(N,)`: from −1 off the object to 1 on it."""
        return (self._design(view) @ self._weights).clamp(-1, 1)

    def likeness(self, view: View, mask: Tensor) -> float:
        """The mean cosine from the mask's tokens to the most similar of the marked object."""
        cosines = (self._centered(view) @ self._exemplars.T).amax(1)
        weights = view.shares(mask).square()
        return float(cosines @ weights / weights.sum().clamp(min=1e-12))

    def _centered(self, view: View) -> Tensor:
        return functional.normalize(view.points - self._mean, dim=1)

    def _design(self, view: View) -> Tensor:
        return functional.pad(self._centered(view), (0, 1), value=1)

    def _moments(self, view: View, shares: Tensor) -> Tensor:
        """Both sides of the normal equations, side by side.

        A thin object fills few of its tokens. Their shares are raised, or it would waste away.
        """
        solidity = shares.square().sum() / shares.sum().clamp(min=1e-6)
        targets = (shares / solidity.square().clamp(min=1e-6)).clamp(max=1)
        design = self._design(view)
        return design.T @ torch.cat([design, 2 * targets[:, None] - 1], 1)

    def _solve(self) -> None:
        moments = self._marked + self._recent
        gram = moments[:, :-1] + defaults.RIDGE * identity(len(moments), moments)
        self._weights = torch.cholesky_solve(moments[:, -1:], torch.linalg.cholesky_ex(gram).L)[
            :, 0
        ]
