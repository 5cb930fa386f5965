import csv
import os
import shutil
from functools import wraps
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import gpuseg
from gpuseg import io, jobs
from tests.scenes import agreement, as_bytes, disc, photo


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pictures(count):
    for number in range(count):
        io.write_image(
            f"in/{number % 2}/{number:02}.png", photo(20 + number % 3 // 2, 24, seed=number)
        )


def counts(summary):
    return summary.done, summary.skipped, len(summary.failures)


def test_pictures_of_one_size_share_a_batch_and_a_bad_one_spoils_none(monkeypatch):
    pictures(32)
    for number, value in enumerate((0.5, np.nan, 0.5, 0.5)):
        np.save(f"in/0/0{number}x.npy", np.float32([[0, value]]))
    sizes, real, reports = [], gpuseg.sat, []
    monkeypatch.setattr(
        "gpuseg.methods.aitv.thresholding.sat",
        wraps(real)(lambda x, k, **o: sizes.append(len(x)) or real(x, k, **o)),
    )
    summary = jobs.run(jobs.Segment(2), "in", "out", on_report=lambda x, _: reports.append(x.input))
    assert (counts(summary), max(sizes) > 1) == ((35, 0, 1), True)
    assert "NaN" in summary.failures[0].error
    assert reports == sorted(Path("in").rglob("*.*"))
    for path in Path("in").rglob("*.png"):
        expected = real(io.read_image(path), 2).labels
        assert torch.equal(io.read_labels("out" / path.relative_to("in")), expected)


def test_a_second_run_does_only_what_is_missing_changed_or_set_otherwise():
    pictures(5)
    assert counts(jobs.run(jobs.Segment(2), "in", "out")) == (5, 0, 0)
    assert counts(jobs.run(jobs.Segment(2), "in", "out")) == (0, 5, 0)
    Path("out/0/00.png").unlink()
    Path("out/0/02.png").write_text("spoilt")
    io.write_image("in/1/01.png", photo())
    with Path("out/.gpuseg-job.jsonl").open("a") as record:
        record.write('\n{"version": 1, "outp')
    assert counts(jobs.run(jobs.Segment(2), "in", "out")) == (3, 2, 0)
    assert counts(jobs.run(jobs.Segment(2), "in", "out")) == (0, 5, 0)
    for task, options in (
        (jobs.Segment(2), {"force": True}),
        (jobs.Segment(2), {"preview": True}),
        (jobs.Segment(2, blur=torch.ones(1, 3)), {}),
        (jobs.Segment(2, blur=torch.ones(3, 1)), {}),
    ):
        assert counts(jobs.run(task, "in", "out", **options)) == (5, 0, 0)


def test_a_record_of_format_1_is_understood():
    for name in ("a.png", "out/a.png"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(b"12345")
        os.utime(name, ns=(10**18, 10**18))
    shutil.copy(Path(__file__).parents[1] / "stored/job-1.jsonl", "out/.gpuseg-job.jsonl")
    assert counts(jobs.run(jobs.Segment(2), "a.png", "out")) == (0, 1, 0)


def test_a_pattern_mirrors_the_tree_below_its_fixed_part():
    pictures(4)
    assert counts(jobs.run(jobs.Text(), "in/**/0[01].png", "out")) == (2, 0, 0)
    assert sorted(Path("out").rglob("*.png")) == [Path("out/0/00.png"), Path("out/1/01.png")]


def test_grey_gives_one_result_as_grey_as_colour_and_by_palette():
    grey = Image.fromarray(as_bytes(photo(noise=0.15)[None, :1])[0, ..., 0])
    for name, mode in (("a.png", "L"), ("b.bmp", "RGB"), ("c.gif", "P"), ("d.tif", "RGBA")):
        grey.convert(mode).save(name)
    jobs.run(jobs.Segment(4), ".", "out")
    assert len({Path(f"out/{name}.png").read_bytes() for name in "abcd"}) == 1


@pytest.mark.parametrize("name", ["a.png", "=1+1.png", "@a, é.png"])
def test_the_table_of_regions(name):
    image = torch.zeros(3, 10, 12, dtype=torch.uint8)
    image[0, 2:7, 3:11] = 200
    io.write_image(name, image)
    jobs.run(jobs.Segment(2), name, "b.png", regions=True)
    rows = list(csv.DictReader(Path("b.regions.csv").read_text("utf-8-sig").splitlines()))
    assert rows[1].pop("file") == (name if name == "a.png" else "'" + name)
    assert {key: float(value) for key, value in rows[1].items()} == {
        "region": 1, "area": 40, "x0": 3, "y0": 2, "x1": 11, "y1": 7,
        "mean_red": 200, "mean_green": 0, "mean_blue": 0,
    }  # fmt: skip


def test_labels_keep_the_geometry_of_nifti_and_geotiff():
    affine = np.array([[0, -2, 0, 9], [1, 0, 0, -4], [0, 0, 3, 5], [0, 0, 0, 1.0]])
    volume = disc(12, 14)[..., None].repeat(1, 1, 5).numpy()
    nibabel.save(nibabel.Nifti1Image(volume.astype(np.int16) * 900, affine), "head.nii.gz")
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tags.append((34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)))
    tifffile.imwrite("land.tif", volume[..., 0].astype(np.float32), extratags=tags)
    assert counts(jobs.run(jobs.Segment(2), ".", "out", preview=True, regions=True)) == (2, 0, 0)
    labels = nibabel.load("out/head.nii.gz")
    assert np.array_equal(labels.affine, affine)
    assert agreement(torch.from_numpy(labels.get_fdata()), torch.from_numpy(volume)) > 0.99
    with tifffile.TiffFile("land.tif") as before, tifffile.TiffFile("out/land.tif") as after:
        assert after.geotiff_metadata == before.geotiff_metadata != None  # noqa: E711


def test_a_method_for_flat_pictures_takes_a_stack_page_by_page():
    tifffile.imwrite(
        "a.tif", np.stack([disc().numpy()] * 5).astype(np.uint8), metadata={"axes": "ZYX"}
    )
    assert "--pages time" in jobs.run(jobs.Text(), "a.tif", "out").failures[0].error
    assert counts(jobs.run(jobs.Text(), "a.tif", "out", pages="time", preview=True)) == (1, 0, 0)
    assert io.read_labels("out/a.tif").shape == (5, 40, 48)


def test_a_full_disk_leaves_no_file_and_no_record(monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    pictures(2)
    monkeypatch.setattr(os, "fsync", full)
    summary = jobs.run(jobs.Segment(2), "in", "out")
    assert ["No space" in report.error for report in summary.failures] == [True, True]
    assert not [path for path in Path("out").rglob("*") if path.is_file()]


def test_every_file_is_done_or_counted_and_our_own_are_no_inputs():
    pictures(2)
    Path("in/notes.txt").write_text("hello")
    first = jobs.run(jobs.Text(), "in", "in/out")
    assert (first.done, first.passed_over) == (2, (Path("in/notes.txt"),))
    second = jobs.run(jobs.Segment(2), "in", "other")
    assert (second.done, len(second.passed_over)) == (2, 3)


def test_content_decides_whether_a_result_is_reused_and_the_reason_is_given():
    np.save("a.npy", disc().numpy())
    assert counts(jobs.run(jobs.Segment(2), "a.npy", "out")) == (1, 0, 0)
    os.utime("a.npy", ns=(10**18, 10**18))
    assert counts(jobs.run(jobs.Segment(2), "a.npy", "out")) == (0, 1, 0)
    np.save("a.npy", ~disc().numpy())
    os.utime("a.npy", ns=(10**18, 10**18))
    assert jobs.run(jobs.Segment(2), "a.npy", "out").redone == {"the input changed": 1}


def test_a_side_file_is_part_of_the_job():
    pictures(1)
    for size in (20, 19):
        io.write_labels("roi.png", torch.arange(24).expand(20, 24) < size)
        assert counts(jobs.run(jobs.Segment(2), "in", "out", roi="roi.png")) == (1, 0, 0)


def test_one_job_cannot_vouch_for_the_files_of_another():
    pictures(1)
    for k in (2, 3, 2):
        assert counts(jobs.run(jobs.Segment(k), "in", "out")) == (1, 0, 0)


def test_a_record_of_format_2_is_understood():
    shutil.copytree(Path(__file__).parents[1] / "stored/job-2", ".", dirs_exist_ok=True)
    assert counts(jobs.run(jobs.Segment(2), "a.png", "out")) == (0, 1, 0)
