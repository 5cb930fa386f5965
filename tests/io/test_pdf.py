"""PDF pages, written by hand after ISO 32000-1."""

import io as bytes_io
import zlib

import numpy as np
import pytest
from PIL import Image

from gpuseg import InputError, io, jobs

SCAN = np.random.default_rng(0).integers(0, 256, (117, 83), np.uint8)
FONT = "/Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>"
TEXT = "BT /F 9 Tf 5 20 Td (and/or Do small print) Tj ET"
FULL = "q 72 0 0 72 0 0 cm /A Do Q "


def stream(fields, data):
    return b"<<%s/Length %d>>stream\n%s\nendstream" % (fields.encode(), len(data), data)


def picture(pixels, more="", data=None):
    height, width = pixels.shape
    fields = f"/Subtype/Image/Width {width}/Height {height}/BitsPerComponent 8"
    return stream(f"{fields}/ColorSpace/DeviceGray{more}", data or pixels.tobytes())


def pdf(drawing, *others, box="72 72", page="", root="", count=1):
    """`others` are the objects from 5 on. The drawing knows the first two as /A and /B."""
    resources = f"/Resources<</XObject<</A 5 0 R/B 6 0 R>>{FONT}>>"
    objects = [
        f"<</Type/Catalog/Pages 2 0 R{root}>>".encode(),
        f"<</Type/Pages/Kids[3 0 R]/Count {count}/MediaBox[0 0 {box}]{resources}>>".encode(),
        f"<</Type/Page/Parent 2 0 R/Contents 4 0 R{page}>>".encode(),
        stream("", drawing.encode()) if isinstance(drawing, str) else drawing,
        *others,
    ]
    body = b"%PDF-1.7\n"
    table = b"xref\n0 %d\n0000000000 65535 f \n" % (len(objects) + 1)
    for number, content in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(body)
        body += b"%d 0 obj\n%s\nendobj\n" % (number, content)
    trailer = b"trailer\n<</Size %d/Root 1 0 R>>\n" % (len(objects) + 1)
    return body + table + trailer + b"startxref\n%d\n%%%%EOF\n" % len(body)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.pdf").write_bytes(content)
        return io.read_raster(tmp_path / "a.pdf", **options)

    return read


def grey(raster):
    return raster.values[0].numpy()


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ("30 0 0 42 0 0", SCAN),
        ("-30 0 0 42 30 0", SCAN[:, ::-1]),
        ("30 0 0 -42 0 42", SCAN[::-1]),
        ("0 42 -30 0 30 0", np.rot90(SCAN)),
    ],
)
def test_a_page_that_is_one_scan_gives_its_pixels(read, turns, matrix, shown):
    raster = read(
        pdf(f"{matrix} cm /A Do", picture(SCAN), box="30 42", page=f"/Rotate {90 * turns}")
    )
    assert np.array_equal(grey(raster), np.rot90(shown, -turns))
    points = np.multiply(raster.spacing, raster.sizes("YX")) * 72 / 25.4
    assert points == pytest.approx((30, 42) if turns % 2 else (42, 30), rel=1e-5)


def test_reading_logs_nothing(read, caplog):
    read(pdf(FULL + TEXT, picture(SCAN)))
    assert not caplog.records


def test_a_scan_keeps_its_pixels_in_margins_in_a_form_in_strips_and_cropped(read):
    margins = grey(read(pdf("41.5 0 0 58.5 3.1 2.9 cm /A Do", picture(SCAN), box="48.2 64")))
    assert np.array_equal(margins[5:122, 6:89], SCAN)
    form = stream("/Subtype/Form/BBox[0 0 1 1]/Matrix[2 0 0 3 0 0]", b"/A Do")
    assert np.array_equal(grey(read(pdf("36 0 0 24 0 0 cm /B Do", picture(SCAN), form))), SCAN)
    strips = "q 83 0 0 50 0 67 cm /A Do Q 83 0 0 67 0 0 cm /B Do"
    content = pdf(strips, picture(SCAN[:50]), picture(SCAN[50:]), box="83 117")
    assert np.array_equal(grey(read(content)), SCAN)
    crop = "/CropBox[10 7 30.3 100]"
    content = pdf("83 0 0 117 0 0 cm /A Do", picture(SCAN), box="83 117", page=crop)
    assert np.array_equal(grey(read(content)), SCAN[17:110, 10:30])


@pytest.mark.parametrize("drawing", [f"{FULL} 3 Tr {TEXT}", f"{TEXT} {FULL}"])
def test_recognised_text_that_is_hidden_leaves_a_scan_as_it_is(read, drawing):
    assert np.array_equal(grey(read(pdf(drawing, picture(SCAN)))), SCAN)


def test_text_over_a_coarse_background_is_drawn_at_300_dpi(read):
    page = grey(read(pdf(FULL + TEXT, picture(np.full((8, 8), 240, np.uint8)))))
    assert page.shape == (300, 300)
    assert (page < 100).sum() > 1000


@pytest.mark.parametrize("kind", ["SMask", "Mask", "patch"])
def test_a_layered_scan_has_the_resolution_of_its_ink(read, kind):
    ink = np.random.default_rng(0).random((240, 240)) < 0.3
    paper = picture(np.full((80, 80), 240, np.uint8))
    drawing = FULL + "72 0 0 72 0 0 cm /B Do"
    if kind == "patch":
        ink[60:] = False
        drawing = FULL + "72 0 0 18 0 54 cm /B Do"
    rows = ink[:60] if kind == "patch" else ink
    fields = f"/Subtype/Image/Width 240/Height {len(rows)}/ImageMask true"
    stencil = stream(fields, np.packbits(~rows).tobytes())
    color = picture(np.zeros((40, 40), np.uint8), f"/{kind} 7 0 R")
    layers = {
        "SMask": (color, picture(ink.astype(np.uint8) * 255)),
        "Mask": (color, stencil),
        "patch": (stencil,),
    }
    assert np.array_equal(grey(read(pdf(drawing, paper, *layers[kind]))), np.where(ink, 0, 240))


def test_the_user_unit_scales_the_paper(read):
    assert read(pdf(TEXT, page="/UserUnit 2.5"), dpi=100).sizes("YX") == (250, 250)
    scan = read(pdf(FULL, picture(SCAN), page="/UserUnit 10"))
    assert np.array_equal(grey(scan), SCAN)
    assert scan.spacing == pytest.approx((254 / 117, 254 / 83))


@pytest.mark.parametrize(
    ("annotation", "root"),
    [
        ("/Subtype/Widget/FT/Tx/T(a\\)b)/V(x)", "/AcroForm<</Fields[6 0 R]>>"),
        ("/Subtype/Widget/FT/Tx/T(a)/V(x)", ""),
        ("/Subtype/Stamp", ""),
    ],
)
def test_fields_and_annotations_are_drawn_without_a_highlight(read, annotation, root):
    look = stream("/Subtype/Form/BBox[0 0 40 20]", b"1 0 0 rg 0 0 20 20 re f")
    field = f"<</Type/Annot{annotation}/P 3 0 R/F 4/Rect[10 10 50 30]/AP<</N 5 0 R>>>>".encode()
    expected = np.full((3, 72, 72), 255)
    expected[1:, 42:62, 10:30] = 0
    page = read(pdf("", look, field, page="/Annots[6 0 R]", root=root), dpi=72)
    assert np.array_equal(page.values, expected)


def encoded(image, kind, **options):
    file = bytes_io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


JPEG = encoded(Image.fromarray(SCAN), "JPEG")
JPX = encoded(Image.fromarray(SCAN), "JPEG2000")
FLATE = zlib.compress(SCAN.tobytes())
DAMAGED = {
    "short": picture(SCAN, data=SCAN[:60].tobytes()),
    "cut flate": picture(SCAN, "/Filter/FlateDecode", FLATE[:5000]),
    "checksum": picture(SCAN, "/Filter/FlateDecode", FLATE[:99] + bytes(9) + FLATE[108:]),
    "cut jpeg": picture(SCAN, "/Filter/DCTDecode", JPEG[:3000]),
    "no jpeg": picture(SCAN, "/Filter/DCTDecode", bytes(200) + JPEG[200:]),
    "no jpx": picture(SCAN, "/Filter/JPXDecode", bytes(200) + JPX[200:]),
    "mask": picture(SCAN, "/SMask 6 0 R"),
    "missing": b"null",
}


@pytest.mark.parametrize("fault", DAMAGED)
def test_a_damaged_picture_is_refused(read, fault):
    with pytest.raises(InputError, match="damaged"):
        read(pdf(FULL, DAMAGED[fault], DAMAGED["short"]))


def test_damage_is_said_only_where_it_is_drawn(read):
    whole = picture(SCAN, "/Filter/FlateDecode", FLATE[:-4])
    raster = read(pdf(FULL, whole, DAMAGED["short"]))
    assert np.array_equal(grey(raster), SCAN)
    assert not raster.notes
    with pytest.raises(InputError, match="contents are cut short"):
        read(pdf(stream("/Filter/FlateDecode", zlib.compress(TEXT.encode())[:20])))


def test_a_fax_that_is_cut_short_is_said(read):
    tiff = encoded(Image.fromarray(SCAN > 127), "TIFF", compression="group4")
    tags = Image.open(bytes_io.BytesIO(tiff)).tag_v2
    data = tiff[tags[273][0] :][: tags[279][0]]
    fields = "/Subtype/Image/Width 83/Height 117/BitsPerComponent 1/ColorSpace/DeviceGray"
    fields += "/Filter/CCITTFaxDecode/DecodeParms<</K -1/Columns 83/BlackIs1 true>>"
    whole = read(pdf(FULL, stream(fields, data)))
    assert np.array_equal(grey(whole) > 0, SCAN > 127)
    assert not whole.notes
    assert "cut short" in str(read(pdf(FULL, stream(fields, data[:500]))).notes)


def test_padding_is_allowed_but_half_an_update_is_not(read):
    content = pdf(FULL, picture(SCAN))
    assert np.array_equal(grey(read(b"\r\n" * 99 + content + bytes(9000))), SCAN)
    with pytest.raises(InputError, match="cut short"):
        read(content + b"4 0 obj\n<</Length 9>>stream\n0 0")


def test_pages_that_are_only_claimed_are_one_failure(read, tmp_path):
    with pytest.raises(InputError, match="too small for its 1,000,000 pages"):
        read(pdf(TEXT, count=1_000_000))
    with pytest.raises(InputError, match="1 of the 300 pages"):
        read(pdf(TEXT, count=300))
    reports = []
    task = jobs.Text(preset="document")
    jobs.run(task, tmp_path / "a.pdf", tmp_path / "out", on_report=lambda x, _: reports.append(x))
    assert sorted(report.status for report in reports) == ["done", "failed"]


def test_what_is_too_large_is_refused_before_it_is_decoded(read):
    huge = stream("/Subtype/Image/Width 90000/Height 90000/BitsPerComponent 8", b"0")
    commands = stream(
        "/Filter[/FlateDecode/FlateDecode]", zlib.compress(zlib.compress(bytes(1 << 26), 1))
    )
    for content in (
        pdf(FULL, huge),
        pdf(FULL, picture(SCAN, "/SMask 6 0 R"), huge),
        pdf(TEXT, page="/UserUnit 75000"),
        pdf(commands),
    ):
        with pytest.raises(InputError, match="over the limit"):
            read(content)


def test_an_intact_fax_from_pillow_has_no_note(tmp_path):
    page = np.random.default_rng(0).random((40, 60)) > 0.8
    Image.fromarray(page).save(tmp_path / "fax.pdf")
    raster = io.read_raster(tmp_path / "fax.pdf")
    assert raster.notes == ()
    assert np.array_equal(raster.values[0] > 0, page)
