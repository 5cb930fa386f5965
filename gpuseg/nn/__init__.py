"""The solvers as layers that a network can train through, and losses for training from scribbles.

Each layer takes a batch `(B,C,H,W)` and returns one tensor. It runs the solver's own step a fixed number
of times, never reads a value back to the host, and so checks shapes but not values.
"""

from gpuseg.nn.decomposition import SparseDecomposition
from gpuseg.nn.dncut import DNCut
from gpuseg.nn.losses import NormalizedCutLoss, PottsLoss, ScribbleLoss
from gpuseg.nn.pfe import PFE
from gpuseg.nn.refine import Refine
from gpuseg.nn.sat import SaT, Smooth
from gpuseg.nn.segsalsa import SegSALSA

__all__ = [
    "PFE",
    "DNCut",
    "NormalizedCutLoss",
    "PottsLoss",
    "Refine",
    "SaT",
    "ScribbleLoss",
    "SegSALSA",
    "Smooth",
    "SparseDecomposition",
]
