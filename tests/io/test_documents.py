"""PDF and HEIC."""

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageDraw

from gpuseg import InputError, io, jobs


def page(text):
    image = Image.new("1", (300, 200), 1)
    ImageDraw.Draw(image).text((20, 60), text, fill=0, font_size=40)
    return image


def test_a_scan_is_read_at_its_own_resolution_a_page_at_a_time(tmp_path):
    pages = [page("one"), page("two")]
    pages[0].save(tmp_path / "a.pdf", resolution=150, save_all=True, append_images=pages[1:])
    assert np.array_equal(io.read_image(tmp_path / "a.pdf", pages=1)[0] > 127, pages[1])
    assert io.read_image(tmp_path / "a.pdf", pages=0, dpi=75).shape == (3, 100, 150)
    assert jobs.run(jobs.Text(preset="document"), tmp_path, tmp_path / "out").done == 2
    for number, image in enumerate(pages, 1):
        ink = io.read_labels(tmp_path / f"out/a-p{number}.png").numpy() > 0
        assert (ink != ~np.asarray(image)).sum() < 0.1 * ink.sum()


def test_an_encrypted_pdf_is_refused_by_name(tmp_path):
    page("one").save(tmp_path / "a.pdf")
    lock = b"/Encrypt<</Filter/Standard/V 1/R 2/P -4/O(%s)/U(%s)>>" % (b"o" * 32, b"u" * 32)
    content = (tmp_path / "a.pdf").read_bytes()
    (tmp_path / "a.pdf").write_bytes(content.replace(b"trailer\n<<", b"trailer\n<<" + lock))
    with pytest.raises(InputError, match=r"a\.pdf.*encrypted"):
        io.read_image(tmp_path / "a.pdf")


def test_a_heic_is_upright(tmp_path):
    image, exif = page("up").convert("L"), Image.Exif()
    exif[274] = 6
    pillow_heif.from_pillow(image).save(tmp_path / "a.heic", quality=-1, exif=exif.tobytes())
    assert np.array_equal(io.read_image(tmp_path / "a.heic")[0], np.rot90(image, -1))
