from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat

from gpuseg import io, jobs
from gpuseg.jobs.tasks.training import LearnFromMany
from tests.contract.methods import strokes
from tests.scenes import agreement, disc, photo

MARKS, TRUTH = strokes(photo()), 2 - disc().long()


def test_paint_lines_up_with_a_rotated_photograph_and_the_model_serves_again(cli):
    exif = Image.Exif()
    exif[274] = 6
    with Image.open("a.png") as upright:
        upright.rotate(90, expand=True).save("turned.jpg", exif=exif, quality=95)
    Image.fromarray(np.uint8([[255, 255, 255], [255, 0, 0], [0, 0, 255]])[MARKS]).save("marks.png")
    code, _, errors = cli("classify turned.jpg marks.png -o b.png --save-model cat.safetensors")
    assert code == 0
    assert "#ff0000 is class 1, #0000ff is class 2" in errors
    assert cli("classify a.png turned.jpg --model cat.safetensors -o out")[0] == 0
    for name in ("b.png", "out/a.png", "out/turned.png"):
        assert agreement(io.read_labels(name), TRUTH) > 0.97


def test_a_cube_and_its_marks_in_one_mat_file(cli):
    savemat("a.mat", {"cube": photo().repeat(9, 1, 1).permute(1, 2, 0).numpy(), "marks": MARKS})
    assert cli("classify a.mat:cube a.mat:marks -o b.npy --preview")[0] == 0
    assert agreement(io.read_labels("b.npy"), TRUTH) > 0.98


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("a.png -o out", 2, "scribbles"),
        ("a.png small.png -o small.png", 2, "overwritten"),
        ("a.png small.png -o out --save-model a.png", 2, "overwritten"),
        ("a.png small.png -o out", 1, "size"),
        ("a.png gone.png -o out", 1, "gone.png"),
        ("a.png --model small.png -o out", 1, "cannot read small.png"),
        ("a.png --model small.png -o out --locality 2", 2, "--locality"),
        ("a.png small.png -o out --value-scale 2", 2, "--value-scale"),
    ],
)
def test_faults_get_one_line(cli, line, code, cause):
    Image.fromarray(MARKS[1:].astype(np.uint8)).save("small.png")
    found, _, errors = cli(f"classify {line}")
    assert (found, len(errors.splitlines())) == (code, 1)
    assert cause in errors


def test_a_model_takes_the_files_type_or_a_stated_scale(cli):
    Image.fromarray(MARKS.astype(np.uint8)).save("marks.png")
    counts = (3000 * photo()[0]).numpy().astype(np.uint16)
    for name, picture in (("deep", counts), ("empty", counts[:6] // 2), ("tenth", counts // 10)):
        Image.fromarray(picture).save(f"{name}.png")
    assert cli("classify deep.png marks.png -o b.png --save-model m.safetensors")[0] == 0
    assert cli("classify empty.png --model m.safetensors -o c.png")[0] == 0
    assert (io.read_labels("c.png") == 2).all()
    assert cli("classify tenth.png --model m.safetensors --value-scale 10 -o d.png")[0] == 0
    assert agreement(io.read_labels("d.png"), TRUTH) > 0.97


def plate():
    for name, seed in (("a", 0), ("b", 1), ("deep/c", 2)):
        io.write_image(f"in/{name}.png", photo(seed=seed))


def test_a_folder_of_paint_has_one_legend_and_the_job_resumes(cli):
    plate()
    io.write_image("in/odd.png", photo().flip(0))
    Path("marks").mkdir()
    paints = np.uint8([[255, 255, 255], [255, 0, 0], [0, 0, 255]])
    Image.fromarray(paints[MARKS]).save("marks/a.png")
    Image.fromarray(paints[MARKS // 2 * 2]).save("marks/b.png")
    Image.fromarray(paints[MARKS]).save("marks/stray.png")
    line = "classify in marks -o out --probabilities --save-model model.safetensors"
    with pytest.warns(UserWarning, match="stray.png is not used"):
        jobs.run(LearnFromMany(Path("marks"), None, None, {}), "in", "first")
    Path("marks/stray.png").unlink()
    code, _, errors = cli(line)
    assert (code, errors.count("#0000ff is class 2")) == (0, 1)
    assert "check 1 unlike all that the model learned from (odd.png)" in errors
    assert agreement(io.read_labels("out/deep/c.png"), TRUTH) > 0.97
    probabilities = tifffile.imread("out/deep/c.probabilities.tif")
    np.testing.assert_allclose(probabilities.sum(0), 1, atol=1e-5)
    assert (probabilities.argmax(0) + 1 == TRUTH.numpy()).mean() > 0.95
    assert "4 skipped" in cli(line)[2]
    io.write_labels("marks/b.png", 0 * MARKS)
    assert "4 done again" in cli(line)[2]


def test_marks_on_one_frame_label_a_whole_time_lapse(cli):
    frames = np.stack([photo(seed=seed)[0].roll(5 * seed, 1) for seed in range(3)])
    tifffile.imwrite("clip.tif", frames, imagej=True, metadata={"axes": "TYX"})
    io.write_labels("marks/clip.t0.class-marks.png", MARKS)
    io.write_labels("stack.tif", np.stack([MARKS, 0 * MARKS, 0 * MARKS]))
    for marks in ("marks", "stack.tif --pages time"):
        assert cli(f"classify clip.tif {marks} -o out.tif --probabilities")[0] == 0
        assert agreement(io.read_labels("out.tif")[2], TRUTH.roll(10, 1)) > 0.95
        assert io.read_raster("out.probabilities.tif").values.shape == (3, 2, 40, 48)
    flat = cli("classify clip.tif marks/clip.t0.class-marks.png -o out.tif")
    assert "hold for every frame" in flat[2]


@pytest.mark.parametrize(
    ("name", "marks", "cause"),
    [("other", MARKS, "no scribbles with the stem"), ("a", MARKS[1:], "a.png has the shape")],
)
def test_a_folder_of_scribbles_that_does_not_fit_stops_the_job(cli, name, marks, cause):
    plate()
    io.write_labels(f"marks/{name}.png", marks)
    code, _, errors = cli("classify in marks -o out")
    assert code > 0
    assert cause in errors
    assert not Path("out").exists()


def test_trees_that_mirror_each_other_pair_by_their_subfolders(cli):
    for folder, shift in ("", 0), ("deep/", 8):
        io.write_image(f"in/{folder}a.png", photo().roll(shift, 2))
        io.write_labels(f"marks/{folder}a.png", np.roll(MARKS, shift, 1))
        io.write_labels(f"masks/{folder}a.png", TRUTH.roll(shift, 1))
    io.write_image("in/other/a.png", photo().roll(-8, 2))
    assert cli("classify in marks -o out")[0] == 0
    assert agreement(io.read_labels("out/other/a.png"), TRUTH.roll(-8, 1)) > 0.97
    assert cli("refine masks in/a.png in/deep/a.png -o refined")[0] == 0
    for path, shift in zip(sorted(Path("refined").glob("*.png")), (8, 0), strict=True):
        assert agreement(io.read_labels(path), TRUTH.roll(shift, 1)) > 0.97
