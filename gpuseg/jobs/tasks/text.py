"""The task of `gpuseg text`."""

from typing import Any

from gpuseg import io
from gpuseg.core import checks
from gpuseg.image.raster import Raster
from gpuseg.jobs import defaults
from gpuseg.jobs.answers import Answer, convergence_facts
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.targets import Target
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.text import scans
from gpuseg.pipelines.text.options import Options
from gpuseg.pipelines.text.pipeline import ForegroundResult, foreground

_BACKGROUND_ROLE = "background.png"
_FOREGROUND_ROLE = "foreground.png"


class Text(PictureTask):
    """Find text and line graphics in each picture, as `gpuseg text` does.

    Args:
        layers: Also write `NAME.background.png` and `NAME.foreground.png`.
        **options: Those of `gpuseg.foreground`.
    """

    reads_documents = True

    def __init__(self, *, layers: bool = False, **options: Any) -> None:
        checks.options(foreground, options)
        self.layers = layers
        self.options = options

    @property
    def roles(self) -> tuple[str, ...]:
        return (_BACKGROUND_ROLE, _FOREGROUND_ROLE) if self.layers else ()

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        result = foreground(batch, **self.options)
        facts = {"preset": self._preset_used(result), **convergence_facts(result)}
        extras = {_BACKGROUND_ROLE: result.background} if self.layers else {}
        return Answer(result.mask, facts, extras=extras)

    def _preset_used(self, result: ForegroundResult) -> str:
        """A batch that has a note is solved again a picture at a time, so one name is enough."""
        if any(note.kind == scans.NOTE_KIND for note in result.notes):
            return "document"
        return Options.checked(**checks.options(foreground, self.options)).preset

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        if self.layers:
            io.write_image(target.beside(_BACKGROUND_ROLE), answer.extras[_BACKGROUND_ROLE])
            opacity = dilated(answer.labels, defaults.TEXT_LAYER_MARGIN)
            io.write_image(target.beside(_FOREGROUND_ROLE), picture, opacity=opacity)
        super().write(target, picture, answer)
