import pytest
from PIL import Image

from gpuseg import io
from gpuseg.metrics import f1
from tests.pipelines.test_foreground import BACKGROUND, COVER


@pytest.mark.parametrize("preset", ["screen", "document"])
def test_the_mask_is_the_text_and_the_layers_give_the_picture_back(cli, preset):
    io.write_image("page.png", BACKGROUND * (1 - COVER))
    assert cli(f"text page.png -o out --preset {preset} --layers")[0] == 0
    assert f1(io.read_labels("out/page.png") == 255, COVER >= 0.5) > 0.88
    under, over, whole = (
        Image.open(name).convert("RGBA")
        for name in ("out/page.background.png", "out/page.foreground.png", "page.png")
    )
    assert Image.alpha_composite(under, over).tobytes() == whole.tobytes()
