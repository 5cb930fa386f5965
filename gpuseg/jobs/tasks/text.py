"""The task of `gpuseg text`."""

from typing import Any

from gpuseg import io
from gpuseg.core import checks
from gpuseg.image.raster import Raster
from gpuseg.jobs.answers import Answer, stopping
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.task import Setup, Target
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.text.pipeline import foreground


class Text(PictureTask):
    """Find text and line graphics in each picture, as `gpuseg text` does.

    Args:
        layers: Also write `NAME.background.png` and `NAME.foreground.png`.
        **options: Those of `gpuseg.foreground`.
    """

    reads_documents = True

    def __init__(self, *, layers: bool = False, **options: Any) -> None:
        checks.options(foreground, options)
        self.layers, self.options = layers, options

    @property
    def roles(self) -> tuple[str, ...]:
        return ("background.png", "foreground.png") * self.layers

    def solve(self, batch: Raster, setup: Setup) -> Answer:
        result = foreground(batch, **self.options)
        facts = {"preset": self.options.get("preset", "screen"), **stopping(result)}
        return Answer(result.mask, facts, extras=dict.fromkeys(self.roles[:1], result.background))

    def write(self, target: Target, picture: Raster, answer: Answer) -> None:
        if self.layers:
            io.write_image(target.beside("background.png"), answer.extras["background.png"])
            # With the pixels that the background has filled in, so that the layers give the picture.
            io.write_image(
                target.beside("foreground.png"), picture, opacity=dilated(answer.labels, 1)
            )
        super().write(target, picture, answer)
