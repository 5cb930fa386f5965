import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, linalg, ndimage, optimize
from skimage import data

import gpuseg
from benchmarks import damage
from gpuseg.methods.decomposition import bases, fits
from gpuseg.metrics import f1
from tests.scenes import rand, randn


def lettering(height=100, width=150):
    """How much of each pixel the ink covers."""
    canvas = Image.new("L", (width, height))
    for top in range(6, height - 24, 34):
        ImageDraw.Draw(canvas).text(
            (5, top), "Quick fox 1984 " * 3, 255, ImageFont.load_default(22)
        )
    return torch.from_numpy(np.array(canvas)) / 255


COVER = lettering()
BACKGROUND = (
    0.6 + 0.15 * torch.sin(torch.arange(150) / 40) + torch.linspace(-0.1, 0.1, 100)[:, None]
)


def test_the_bases_are_scipys():
    like = torch.zeros(1)
    cosines = fft.dct(np.eye(8), axis=0, norm="ortho")
    zigzag = [(0, 0), (0, 1), (1, 0), (2, 0), (1, 1), (0, 2)]
    np.testing.assert_allclose(
        bases.rows("dct", 6, (8, 8), like),
        [np.outer(cosines[u], cosines[v]).ravel() for u, v in zigzag],
        atol=1e-6,
    )
    walsh = sorted(linalg.hadamard(16).tolist(), key=lambda row: np.count_nonzero(np.diff(row)))
    np.testing.assert_allclose(4 * bases.rows("hadamard", 16, (1, 16), like), walsh)


@pytest.mark.parametrize("method", ["lad", "sparse"])
def test_the_objective_is_a_linear_programs(method):
    block = 255 * (BACKGROUND * (1 - COVER))[10:22, 8:20]
    basis, f = bases.rows("dct", 6, (12, 12), block), block.flatten().double().numpy()
    p, line = basis.T.double().numpy(), np.diff(np.eye(12), axis=0)
    d = np.vstack([np.kron(line, np.eye(12)), np.kron(np.eye(12), line)])
    if method == "lad":
        matrix, wanted, problem = p, f, fits.least_deviation(block.reshape(1, -1), basis)
    else:
        matrix, wanted = (
            np.vstack([np.eye(6), 10 * p, 4 * d @ p]),
            np.r_[np.zeros(6), 10 * f, 4 * d @ f],
        )
        problem = fits.sparse_decomposition(block.reshape(1, -1), basis, (12, 12))
    slack = np.eye(len(wanted))
    least = optimize.linprog(
        np.r_[np.zeros(6), np.ones(2 * len(wanted))], A_eq=np.hstack([matrix, slack, -slack]), b_eq=wanted,
        bounds=[(None, None)] * 6 + [(0, None)] * (2 * len(wanted)),
    ).fun  # fmt: skip
    found = fits.minimize(problem, tol=1e-5, max_iter=500).state.coefficients[0].numpy()
    assert np.abs(wanted - matrix @ found).sum() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("max_iter", [5, 29, 300])
def test_blocks_that_stop_at_different_steps_get_what_a_fixed_count_gives(max_iter):
    values = 255 * rand(9, 64).double() ** torch.arange(9)[:, None]
    basis = bases.rows("dct", 6, (8, 8), values)
    found = fits.minimize(fits.least_deviation(values, basis), tol=2e-4, max_iter=max_iter)
    assert (found.iterations.max() == max_iter, found.converged.all()) == (
        max_iter < 99,
        max_iter > 99,
    )
    for block, steps, coefficients in zip(
        values, found.iterations, found.state.coefficients, strict=True
    ):
        alone = fits.minimize(fits.least_deviation(block[None], basis), tol=0, max_iter=int(steps))
        torch.testing.assert_close(coefficients, alone.state.coefficients[0])


@pytest.mark.parametrize("learned", ["values", "basis", "sparsity"])
def test_blocks_that_stop_at_different_steps_have_the_gradients_of_a_fixed_count(learned):
    values = 255 * rand(4, 64).double()
    basis, sparsity = bases.rows("dct", 6, (8, 8), values), values.new_tensor(10.0)
    leaf = {"values": values, "basis": basis, "sparsity": sparsity}[learned].requires_grad_()

    def fit(blocks, tol, max_iter):
        problem = fits.sparse_decomposition(blocks, basis, (8, 8), sparsity)
        return fits.minimize(problem, tol=tol, max_iter=max_iter)

    found = fit(values, 1e-3, 60)
    assert len(found.iterations.unique()) > 1
    alone = sum(
        fit(block[None], 0, int(steps)).state.coefficients.sum()
        for block, steps in zip(values, found.iterations, strict=True)
    )
    torch.testing.assert_close(
        torch.autograd.grad(found.state.coefficients.sum(), leaf), torch.autograd.grad(alone, leaf)
    )


@pytest.mark.parametrize("ink", [0.05, 1.0])
@pytest.mark.parametrize("preset", ["screen", "document"])
def test_dark_and_light_text_is_lifted_and_the_background_filled_in(preset, ink):
    background = BACKGROUND - 0.3 * ink
    result = gpuseg.foreground(background.lerp(torch.tensor(ink), COVER), preset=preset)
    assert f1(result.mask, COVER >= 0.5) > 0.88
    assert (result.background - background).abs().mean() < 0.004


@pytest.mark.parametrize("basis", ["dct", "polynomial"])
def test_the_robust_fits_beat_least_squares_in_the_thesis_pipeline(basis):
    truth = COVER >= 0.5
    lsf, *robust = (
        f1(
            gpuseg.foreground(
                BACKGROUND * ~truth, preset="thesis", method=method, basis=basis
            ).mask,
            truth,
        )
        for method in ("lsf", "lad", "ransac", "sparse")
    )
    assert max(lsf, 0.99) < min(robust)


@pytest.mark.parametrize("preset", ["screen", "thesis"])
def test_text_of_the_backgrounds_luminance_is_found_by_its_colour(preset):
    truth = COVER >= 0.5
    image = torch.where(truth, torch.tensor([0.8, 0.4, 0.228])[:, None, None], 0.5) + 0.2 * (
        BACKGROUND - 0.6
    )
    assert f1(gpuseg.foreground(image, preset=preset).mask, truth) > 0.9


def test_the_quadtree_splits_a_block_of_four_backgrounds():
    image = torch.tensor([[0.2, 0.5], [0.9, 0.7]]).repeat_interleave(32, 0).repeat_interleave(32, 1)
    image += 0.04 * rand(64, 64)
    assert not gpuseg.foreground(image, preset="thesis", method="lad").mask.any()


@pytest.mark.parametrize("is_negative", [False, True])
@pytest.mark.parametrize(("size", "margin"), [(16, 8), (24, 6), (24, 30), (40, 12)])
def test_the_lettering_of_a_button_is_found_and_the_button_is_not(size, margin, is_negative):
    sheet = Image.new("L", (400, 140))
    ImageDraw.Draw(sheet).text((50, 40), "Save changes", 255, font_size=size)
    cover = np.asarray(sheet) / np.float32(255)
    left, top, right, bottom = sheet.getbbox()
    box = np.s_[top - margin : bottom + margin, left - margin : right + margin]
    screen = np.ones_like(cover)
    screen[box] = 0.25 + 0.75 * cover[box]
    mask = gpuseg.foreground(1 - screen if is_negative else screen).mask
    assert f1(mask, cover >= 0.5) > 0.9


def test_panel_edges_and_a_photograph_are_no_text():
    screen = torch.full((300, 450), 0.95)
    screen[37:, 171:], screen[:100, :150] = 0.3, 0.95 * (1 - COVER)
    screen[130:290, 230:430] = torch.from_numpy(data.grass()[:160, :200]) / 255
    mask = gpuseg.foreground(screen).mask
    assert f1(mask[:100, :150], COVER >= 0.5) > 0.9
    assert not mask[:110, 155:].any()
    assert mask[130:290, 230:430].float().mean() < 0.03


@pytest.mark.parametrize("preset", ["screen", "document", "thesis"])
@pytest.mark.parametrize("level", [0.05, 0.9])
def test_a_blank_page_with_grain_gives_an_empty_mask(preset, level):
    assert not gpuseg.foreground(level + 0.005 * randn(131, 197), preset=preset).mask.any()


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "scan"},
        {"method": "l0"},
        {"basis": "haar"},
        {"basis": rand(3, 4, 5)},
        {"threshold": 10},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(gpuseg.InputError, match=f"^{next(iter(options))} "):
        gpuseg.foreground(BACKGROUND, **options)


def printed():
    sheet = Image.new("L", (300, 160))
    for row in range(5):
        ImageDraw.Draw(sheet).text((15, 12 + 28 * row), "Plain words on a page", 255, font_size=24)
    return np.asarray(sheet)[..., None] / 255


@pytest.mark.parametrize("quality", [95, 70])
def test_coloured_text_survives_jpeg(quality):
    cover = printed()
    image = damage.jpeg(cover * [0.9, 0.9, 0.2] + (1 - cover) * [0.1, 0.3, 0.8], quality)
    assert gpuseg.metrics.f1(gpuseg.foreground(image).mask, cover[..., 0] >= 0.5) > 0.95


def test_text_over_texture_survives_jpeg():
    cover = printed()[..., 0]
    image = damage.jpeg(cover * 0.95 + (1 - cover) * data.gravel()[:160, :300] / 400, 85)
    assert gpuseg.metrics.f1(gpuseg.masked_decomposition(image).mask, cover >= 0.5) > 0.85


@pytest.mark.parametrize("seed", range(5))
def test_a_border_and_a_highlight_are_no_ink(seed):
    cover = printed()[..., 0]
    page = 0.8 - 0.7 * cover
    page[64:96] *= 0.6
    whole, inside = damage.bordered(damage.gaussian(page, 0.01, seed), seed)
    mask = gpuseg.foreground(whole, preset="document").mask
    assert gpuseg.metrics.f1(mask[inside], cover >= 0.5) > 0.85
    assert mask.sum() == mask[inside].sum()


def kinds(result):
    return [note.kind for note in result.notes]


def scanned(page, seed=0):
    """Through a lens, on mottled paper."""
    mottle = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=page.shape), 2)
    soft = ndimage.gaussian_filter(page, 0.7) * (1 + 0.02 * mottle / mottle.std())
    return damage.gaussian(soft, 0.01, seed).clip(0, 1).astype(np.float32)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x,
        lambda x: damage.jpeg(x, 60),
        lambda x: damage.gaussian(x, 0.04, 0).clip(0, 1),
        lambda x: damage.degraded(x, 0),
        lambda x: damage.resized(x, 2),
    ],
    ids=["clean", "jpeg", "noise", "both", "enlarged"],
)
def test_each_picture_of_a_batch_gets_its_own_preset(spoil):
    page = 0.85 - 0.7 * printed()[..., 0]
    pictures = [torch.tensor(spoil(x), dtype=torch.float32) for x in (page, scanned(page))]
    result = gpuseg.foreground(torch.stack(pictures)[:, None])
    assert kinds(result) == ["scan"]
    assert "sample 1 of" in result.notes[0].message
    for index, preset in enumerate(("screen", "document")):
        alone = gpuseg.foreground(pictures[index], preset=preset)
        assert not alone.notes
        assert torch.equal(result.mask[index], alone.mask)
        torch.testing.assert_close(result.background[index, 0], alone.background)


@pytest.mark.parametrize(
    ("option", "preset"),
    [({"stroke": 25}, "screen"), ({"threshold": 0.1}, "screen"), ({"ink": "light"}, "document")],
)
def test_an_option_of_one_preset_chooses_it(option, preset):
    found = gpuseg.foreground(data.page(), **option)
    assert not found.notes
    assert torch.equal(found.mask, gpuseg.foreground(data.page(), preset=preset, **option).mask)


def test_a_stream_chooses_only_if_asked():
    frames = [data.page()] * 2
    assert not any(result.notes for result in gpuseg.video.foreground(frames))
    for result in gpuseg.video.foreground(frames, preset="auto"):
        assert torch.equal(result.mask, gpuseg.foreground(data.page(), preset="document").mask)


@pytest.mark.parametrize("is_negative", [False, True])
@pytest.mark.parametrize(("panel", "letters"), [(0.1, 0.85), (0.08, 0.5), (0.45, 0.9)])
@pytest.mark.parametrize("box", [np.s_[40:68, 8:290], np.s_[:68], np.s_[40:]])
def test_letters_in_a_panel_are_found_and_the_panel_is_not(box, panel, letters, is_negative):
    cover = printed()[..., 0]
    page = 0.85 - 0.7 * cover
    page[box] = panel + (letters - panel) * cover[box]
    page = 1 - scanned(page) if is_negative else scanned(page)
    result = gpuseg.foreground(page, preset="document")
    assert kinds(result) == ["light_ink"]
    assert min(f1(result.mask[part], cover[part] >= 0.5) for part in (box, ...)) > 0.83


def test_a_stated_ink_holds_in_panels_too():
    cover = printed()[..., 0]
    page = 0.85 - 0.7 * cover
    page[:68] = 1 - page[:68]
    result = gpuseg.foreground(page, ink="dark")
    assert not result.notes
    assert not result.mask[:68][cover[:68] > 0.9].any()


def test_bold_letters_and_a_table_are_no_panels():
    sheet = Image.new("L", (400, 240))
    ImageDraw.Draw(sheet).text((10, 5), "B88B&8", 255, font_size=80, stroke_width=3)
    cover = np.asarray(sheet) / 255
    cover[120::20] = cover[121::20] = cover[120:, ::100] = cover[120:, 1::100] = 1
    assert not gpuseg.foreground(scanned(0.85 - 0.7 * cover), preset="document").notes


@pytest.mark.parametrize("seed", range(5))
def test_light_ink_is_found_inside_a_border(seed):
    cover = printed()[..., 0]
    cover[40:] = 0
    whole, inside = damage.bordered(scanned(0.3 + 0.3 * cover), seed)
    assert f1(gpuseg.foreground(whole, preset="document").mask[inside], cover >= 0.5) > 0.83


def test_thin_signs_in_a_line_of_text_are_kept_and_faint_rules_are_not():
    mask = gpuseg.foreground(data.page()).mask
    equals, underscore, rule = mask[176:181, 92:101], mask[185:189, 158:168], mask[35:40, 100:200]
    assert min(equals.sum(), underscore.sum()) > 8
    assert not rule.any()


def test_a_scan_is_fitted_only_if_asked():
    plain, fitted = (
        gpuseg.foreground(data.page(), preset="document", method=method) for method in (None, "lad")
    )
    assert plain.iterations == 0 < fitted.iterations
    assert 0.9 < f1(fitted.mask, plain.mask) < 1


def test_the_blank_end_of_a_highlight_is_no_faint_mark():
    cover = np.pad(printed()[..., 0], ((0, 0), (0, 60)))
    page = 1 - cover
    page[68:94, 8:302] *= 0.41
    assert not gpuseg.foreground(page, preset="document").mask[:, 262:].any()
