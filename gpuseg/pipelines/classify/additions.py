"""The parts of a `PixelClassifier` that later formats have added."""

from typing import NamedTuple

from torch import Tensor

from gpuseg.pipelines.classify.encoding import Encoding
from gpuseg.pipelines.classify.normalization import Normalization


class Additions(NamedTuple):
    """What formats 3 and 4 add.

    Attributes:
        encoding: That of the first picture that was learned from.
        palette: Some colours of those pictures, as `familiarity.colors_of` gives them.
    """

    encoding: Encoding
    class_sizes: Tensor | None
    normalization: Normalization = Normalization()
    palette: Tensor | None = None
