import json

import pytest
from PIL import Image
from skimage import data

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


@pytest.mark.parametrize(
    ("flags", "scan", "screen"),
    [
        ("", "document", "screen"),
        ("--stroke 25", "screen", "screen"),
        ("--ink dark", "document", "document"),
    ],
)
def test_the_preset_is_chosen_for_each_picture_and_reported(cli, flags, scan, screen):
    Image.fromarray(data.page()).save("scan.png")
    io.write_image("screen.png", BACKGROUND * (1 - COVER))
    code, out, _ = cli(f"text scan.png screen.png -o out --json {flags}")
    reports = [json.loads(line) for line in out.splitlines()[:2]]
    assert (code, [report["preset"] for report in reports]) == (0, [scan, screen])
    assert ["--preset" in str(report) for report in reports] == [not flags, False]


@pytest.mark.parametrize("flags", ["--preset screen", "--stroke 9", "--stroke 25"])
def test_ink_is_refused_for_screens(cli, flags):
    io.write_image("page.png", BACKGROUND)
    assert cli(f"text page.png -o out --ink light {flags}")[0] == 2
