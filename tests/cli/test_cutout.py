from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image, ImageCms

from gpuseg import Backbone, io
from gpuseg.io.formats import deep_png
from gpuseg.metrics import iou
from tests.contract.methods import strokes
from tests.pipelines.test_backbone import network
from tests.scenes import disc, photo

MARKS = strokes(photo())


def test_numbers_give_a_mask_of_0_and_255(cli):
    io.write_labels("marks.png", MARKS)
    assert cli("cutout a.png marks.png -o b.png")[0] == 0
    assert iou(io.read_labels("b.png") == 255, disc()) > 0.98


@pytest.mark.parametrize(("option", "truth"), [("", disc()), ("--object-color red", ~disc())])
def test_the_central_paint_is_the_object_unless_one_is_named(cli, option, truth):
    Image.fromarray(np.uint8([[0, 0, 0], [0, 255, 0], [255, 0, 0]])[MARKS]).save("marks.png")
    assert "is object" in cli(f"cutout a.png marks.png -o b.png {option}")[2]
    assert iou(io.read_labels("b.png"), truth) > 0.98


def test_a_box_gives_the_object_on_transparency(cli):
    assert cli("cutout a.png --box 8 4 41 37 -o b.png --transparent")[0] == 0
    with Image.open("b.png") as cut, Image.open("a.png") as whole:
        assert iou(np.array(cut)[..., 3], disc()) > 0.98
        assert cut.getpixel((24, 20)) == (*whole.getpixel((24, 20)), 255)


def test_it_needs_strokes_or_a_box(cli):
    assert cli("cutout a.png -o b.png")[0] == 2


def test_a_matte_is_a_soft_rgba(cli):
    assert cli("cutout a.png -o b.png --box 8 4 40 36 --matte")[0] == 0
    alpha = io.read_image("b.png", pages="channels")[3]
    assert (alpha[20, 24], alpha[0, 0], len(alpha.unique()) > 2) == (255, 0, True)


PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
BOX = "--box 8 4 41 37"


@pytest.mark.parametrize("edge", ["--transparent", "--matte"])
def test_a_dim_16_bit_picture_keeps_its_values_profile_and_resolution(cli, edge):
    pixels = (photo().permute(1, 2, 0).numpy() * 3000 + 500).astype(np.uint16)
    Path("deep.png").write_bytes(deep_png.encode(pixels, PROFILE, (300, 300)))
    assert cli(f"cutout deep.png -o b.png {BOX} {edge}")[0] == 0
    found = imagecodecs.png_decode(Path("b.png").read_bytes())
    is_solid, is_soft = found[..., 3] == 65535, found[..., 3] > 30_000
    assert iou(is_soft, disc()) > 0.95
    assert (found[is_solid, :3] == pixels[is_solid]).all()
    assert abs(found[is_soft, 0] / pixels[is_soft, 0] - 1).max() < 0.5
    with Image.open("b.png") as image:
        assert (image.info["icc_profile"], round(image.info["dpi"][0])) == (PROFILE, 300)


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp"])
def test_each_format_is_cropped_on_its_colour_and_loses_the_place(cli, suffix):
    exif = Image.Exif()
    exif[34853] = {1: "N", 2: (52.0, 1.0, 2.0)}
    with Image.open("a.png") as image:
        image.save("a.jpg", exif=exif, icc_profile=PROFILE, quality=98, subsampling=0)
    line = f"cutout a.jpg -o out {BOX} --format {suffix} --background #00ff00 --crop --margin 15"
    assert cli(line + " --transparent")[0] == 0
    with Image.open(f"out/a.{suffix}") as cut:
        assert (cut.size, cut.mode, cut.info["icc_profile"]) == ((55, 55), "RGB", PROFILE)
        assert np.allclose(cut.getpixel((1, 1)), (0, 255, 0), atol=4)
        assert not cut.getexif()


def test_transparency_that_was_there_stays(cli):
    opacity = np.where(np.arange(48) > 26, 100, 255) * np.ones((40, 1))
    with Image.open("a.png") as image:
        pixels = np.dstack([image, opacity]).astype(np.uint8)
    Image.fromarray(pixels).save("a.png")
    io.write_labels("mask.png", disc())
    assert cli("cutout a.png -o b.png --masks mask.png")[0] == 0
    found = np.array(Image.open("b.png"))
    assert (found[20, 30] == pixels[20, 30]).all()
    assert (found[..., 3] <= opacity).all()


def test_any_tools_masks_at_any_size(cli):
    small = np.array(Image.fromarray(disc().numpy()).convert("L").resize((32, 32), Image.BICUBIC))
    masks = {"bits": disc().numpy(), "ones": disc().numpy().astype(np.uint8), "soft": small}
    masks["rgba"] = np.dstack([small * 0] * 3 + [small])
    Path("masks").mkdir()
    for name, mask in masks.items():
        Image.fromarray(mask).save(f"masks/{name}.png")
    io.write_labels("masks/palette.png", 3 * disc().long())
    for name in [*masks, "palette", "lone"]:
        io.write_image(f"in/{name}.png", photo())
    code, _, errors = cli("cutout in -o out --masks masks")
    assert (code, "5 done, 1 failed" in errors) == (1, True)
    for path in Path("out").glob("*.png"):
        assert iou(np.array(Image.open(path))[..., 3] > 127, disc()) > 0.96


def test_a_second_photograph_is_not_taken_for_scribbles(cli, monkeypatch):
    monkeypatch.setattr(
        "gpuseg.backbones.backbone._load_once", lambda _: Backbone(network(), tokens=99)
    )
    io.write_image("b.png", photo(seed=1).where(disc(), 1))
    io.write_labels("marks.png", MARKS)
    painted = photo().where(torch.tensor(MARKS) == 0, torch.eye(3)[MARKS].permute(2, 0, 1))
    io.write_image("painted.png", painted)
    assert "2 done" in cli("cutout a.png b.png -o out --backbone some")[2]
    for name in ("marks", "painted"):
        code, _, errors = cli(f"cutout a.png {name}.png -o {name}-cut.png --backbone some")
        assert (code, "is taken for the scribbles" in errors) == (0, True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o b.tif --crop", ".png, .jpg or .webp"),
        ("-o b.png --format jpg", "goes with a folder"),
        ("-o b.png --margin 3", "--crop"),
        ("-o b.png --background nothing", "no colour"),
        ("-o b.png --masks a.png", "not go with --masks"),
    ],
)
def test_options_that_do_not_fit_are_refused(cli, options, cause):
    code, _, errors = cli(f"cutout a.png {BOX} {options}")
    assert (code, cause in errors) == (2, True)
