"""Image segmentation by optimisation, as batched PyTorch programs.

Names load on first use, so `import gpuseg` does not import PyTorch.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gpuseg import blur, constraints, graph, io, jobs, metrics, nn, video, viz
    from gpuseg.backbones.backbone import Backbone
    from gpuseg.core.backend import use_backend
    from gpuseg.core.errors import ConvergenceWarning, InputError
    from gpuseg.core.raster import Raster
    from gpuseg.core.results import Result
    from gpuseg.methods.background.rpca import RpcaResult, masked_rpca
    from gpuseg.methods.dncut.constrained import DncutResult, dncut
    from gpuseg.methods.dncut.cutouts import CutoutResult, cutout
    from gpuseg.methods.dncut.spectral import NcutResult, ncut
    from gpuseg.methods.matting.mattes import MatteResult, matte
    from gpuseg.methods.motion.segmentation import MotionResult, motion_segmentation
    from gpuseg.methods.pfe.embedding import PfeResult, PfeSegmentResult, pfe, pfe_segment
    from gpuseg.methods.pfe.regions import HierarchyResult, boundaries, hierarchy
    from gpuseg.methods.refine.refinement import RefineResult, refine
    from gpuseg.methods.sat.smoothing import SmoothResult, smooth
    from gpuseg.methods.sat.thresholding import SatResult, sat
    from gpuseg.methods.segsalsa.classification import ClassifyResult, classify
    from gpuseg.methods.segsalsa.classifier import PixelClassifier
    from gpuseg.methods.segsalsa.hidden_field import SegsalsaResult, segsalsa
    from gpuseg.methods.segsalsa.lorsal import Lorsal
    from gpuseg.methods.text.bases import Subspace
    from gpuseg.methods.text.foreground import ForegroundResult, foreground
    from gpuseg.methods.text.learning import learn_subspace
    from gpuseg.methods.text.masked import MaskedResult, masked_decomposition

__version__ = "0.1.0"

__all__ = [
    "Backbone",
    "ClassifyResult",
    "ConvergenceWarning",
    "CutoutResult",
    "DncutResult",
    "ForegroundResult",
    "HierarchyResult",
    "InputError",
    "Lorsal",
    "MaskedResult",
    "MatteResult",
    "MotionResult",
    "NcutResult",
    "PfeResult",
    "PfeSegmentResult",
    "PixelClassifier",
    "Raster",
    "RefineResult",
    "Result",
    "RpcaResult",
    "SatResult",
    "SegsalsaResult",
    "SmoothResult",
    "Subspace",
    "blur",
    "boundaries",
    "classify",
    "constraints",
    "cutout",
    "dncut",
    "foreground",
    "graph",
    "hierarchy",
    "io",
    "jobs",
    "learn_subspace",
    "masked_decomposition",
    "masked_rpca",
    "matte",
    "metrics",
    "motion_segmentation",
    "ncut",
    "nn",
    "pfe",
    "pfe_segment",
    "refine",
    "sat",
    "segsalsa",
    "smooth",
    "use_backend",
    "video",
    "viz",
]

# Where each name is defined. Those of `__all__` that are not here are modules.
_HOMES = {
    "backbones.backbone": ("Backbone",),
    "methods.matting.mattes": ("MatteResult", "matte"),
    "methods.refine.refinement": ("RefineResult", "refine"),
    "core.backend": ("use_backend",),
    "core.errors": ("ConvergenceWarning", "InputError"),
    "core.raster": ("Raster",),
    "core.results": ("Result",),
    "methods.sat.smoothing": ("SmoothResult", "smooth"),
    "methods.sat.thresholding": ("SatResult", "sat"),
    "methods.segsalsa.classification": ("ClassifyResult", "classify"),
    "methods.segsalsa.classifier": ("PixelClassifier",),
    "methods.segsalsa.hidden_field": ("SegsalsaResult", "segsalsa"),
    "methods.segsalsa.lorsal": ("Lorsal",),
    "methods.dncut.cutouts": ("CutoutResult", "cutout"),
    "methods.dncut.constrained": ("DncutResult", "dncut"),
    "methods.dncut.spectral": ("NcutResult", "ncut"),
    "methods.pfe.embedding": ("PfeResult", "PfeSegmentResult", "pfe", "pfe_segment"),
    "methods.pfe.regions": ("HierarchyResult", "boundaries", "hierarchy"),
    "methods.text.foreground": ("ForegroundResult", "foreground"),
    "methods.text.masked": ("MaskedResult", "masked_decomposition"),
    "methods.text.learning": ("learn_subspace",),
    "methods.text.bases": ("Subspace",),
    "methods.motion.segmentation": ("MotionResult", "motion_segmentation"),
    "methods.background.rpca": ("RpcaResult", "masked_rpca"),
}


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:  # Or a type checker would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'gpuseg' has no attribute {name!r}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"gpuseg.{home}"), name)
        return importlib.import_module(f"gpuseg.{name}")
