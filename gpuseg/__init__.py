"""Image segmentation by optimisation, as batched PyTorch programs.

Names load on first use, so `import gpuseg` does not import PyTorch.
`__init__.pyi` lists them.
"""

import lazy_loader

from gpuseg.storage import moved_modules as _moved_modules

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_moved_modules.install()
