"""The names that modules had in earlier releases, which pickles still ask for.

`pickle`, `joblib` and `torch.save` record the module of each class. So when a class that users may
have saved moves to another module, list its old one here.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_NAMES = {
    "gpuseg.core.raster": "gpuseg.image.raster",
    "gpuseg.methods.background": "gpuseg.pipelines.background",
    "gpuseg.methods.background.rpca": "gpuseg.pipelines.background.pipeline",
    "gpuseg.methods.dncut.constrained": "gpuseg.pipelines.constrained_cut.pipeline",
    "gpuseg.methods.dncut.cutouts": "gpuseg.pipelines.cutout.pipeline",
    "gpuseg.methods.dncut.spectral": "gpuseg.pipelines.embedding.ncut",
    "gpuseg.methods.matting.mattes": "gpuseg.pipelines.matte.pipeline",
    "gpuseg.methods.motion.segmentation": "gpuseg.pipelines.motion.pipeline",
    "gpuseg.methods.pfe.embedding": "gpuseg.pipelines.embedding.pfe",
    "gpuseg.methods.pfe.regions": "gpuseg.pipelines.hierarchy.pipeline",
    "gpuseg.methods.refine": "gpuseg.pipelines.refine",
    "gpuseg.methods.refine.refinement": "gpuseg.pipelines.refine.pipeline",
    "gpuseg.methods.sat": "gpuseg.methods.aitv",
    "gpuseg.methods.sat.smoothing": "gpuseg.methods.aitv.smoothing",
    "gpuseg.methods.sat.thresholding": "gpuseg.methods.aitv.thresholding",
    "gpuseg.methods.segsalsa.classification": "gpuseg.pipelines.classify.pipeline",
    "gpuseg.methods.segsalsa.classifier": "gpuseg.pipelines.classify.classifier",
    "gpuseg.methods.segsalsa.features": "gpuseg.pipelines.classify.features",
    "gpuseg.methods.segsalsa.lorsal": "gpuseg.methods.lorsal.classifier",
    "gpuseg.methods.text": "gpuseg.methods.decomposition",
    "gpuseg.methods.text.bases": "gpuseg.methods.decomposition.bases",
    "gpuseg.methods.text.foreground": "gpuseg.pipelines.text.pipeline",
    "gpuseg.methods.text.masked": "gpuseg.pipelines.text.masked",
}


def install() -> None:
    """Answer for the old names, after Python's own search has found nothing."""
    sys.meta_path.append(_Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _NEW_NAMES:
            return None
        return ModuleSpec(name, _Loader(), is_package=True)


class _Loader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        new_module = importlib.import_module(_NEW_NAMES[module.__name__])
        classes = {
            name: value for name, value in vars(new_module).items() if isinstance(value, type)
        }
        vars(module).update(classes)
