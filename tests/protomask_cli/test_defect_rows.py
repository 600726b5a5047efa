"""What a guard for defects adds to its rows, and the maps of `predict` and of the batch job."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import protomask
from protomask.guard.deploying import batch_job
from tests.helpers import FIXTURES, ROOT, finish, parts, read_csv, write_folder

GOOD, (BAD, MASKS) = parts(6, 1)[0], parts(5, 2, flawed=True)
USUAL = ["path", "label", "class", "score", "p_value", "is_ood"]
ADDED = ["worst_x", "worst_y", "defect_share"]


@pytest.fixture(scope="module")
def guard_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    options = {"model": FIXTURES / "v1.ckpt", "defects": True, "resolution": 32, "cache": False}
    protomask.learn(parts(24, 0)[0], out=folder, **options)
    return folder / "model.guard"


@pytest.fixture(scope="module")
def guard(guard_file):
    return protomask.load(guard_file)


@pytest.fixture
def flags(guard_file):
    write_folder(Path("lot/a"), GOOD)
    write_folder(Path("lot/b"), BAD)
    return ["predict", "lot", "--guard", guard_file, "--batch-size", 3]


def maps_in(folder):
    return {file.name: file.read_bytes() for file in Path(folder).glob("*.png")}


def check_against_heatmaps(guard, images, size):
    rows, heatmaps = list(guard.predict(images, batch_size=4)), list(guard.heatmaps(images))
    batch = torch.zeros(1, *guard.transform.shape, dtype=torch.uint8)
    grid = guard.detector_set.extract(batch).patches.shape[1:3]
    assert rows
    for row, heatmap in zip(rows, heatmaps, strict=True):
        assert heatmap.shape == size[::-1]
        y, x = np.unravel_index(heatmap.argmax(), heatmap.shape)
        assert abs(row.worst_y - y) <= size[1] / grid[0] / 2 + 0.5
        assert abs(row.worst_x - x) <= size[0] / grid[1] / 2 + 0.5
        assert (row.defect_share > 0) == row.is_ood
        share = (heatmap > -guard.threshold).mean()
        assert row.defect_share == pytest.approx(share, rel=0.05, abs=1.5 / heatmap.size)
    return rows


def test_the_worst_place_lies_on_the_flaw(guard):
    for row, mask in zip(guard.predict(BAD), MASKS, strict=True):
        ys, xs = mask.nonzero()
        assert abs(row.worst_x - xs.mean()) < 10 and abs(row.worst_y - ys.mean()) < 10


@pytest.mark.parametrize("size", [(96, 48), (1001, 333), (11, 7)])
def test_rows_agree_with_the_heatmaps_for_images_in_any_form(size, guard):
    images = [Image.fromarray(each).resize(size) for each in (*GOOD, *BAD)]
    array = np.stack(images)
    folder = write_folder(Path("lot"), array)
    dataset = torch.utils.data.TensorDataset(torch.tensor(array))
    loader = torch.utils.data.DataLoader(dataset, 3)
    np.savez("lot.npz", images=array)
    for form in (folder, "lot.npz", images, array, array[-1], dataset, loader):
        check_against_heatmaps(guard, form, size)


def test_the_place_is_that_in_the_upright_image(guard):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(BAD[0])).save("turned.png", exif=exif)
    (upright,) = guard.predict(BAD[0])
    for form in ("turned.png", Image.open("turned.png"), [Path("turned.png").read_bytes()]):
        (row,) = check_against_heatmaps(guard, form, (96, 48))
        assert (row.worst_x, row.worst_y) == (upright.worst_x, upright.worst_y)


def test_a_part_that_barely_fails_has_a_share(guard_file):
    guard = protomask.load(guard_file)
    score = next(guard.predict(GOOD[0])).score
    assert next(guard.calibrate(threshold=score).predict(GOOD[0])).defect_share == 0
    guard.calibrate(threshold=float(np.nextafter(score, 0)))
    assert next(guard.predict(GOOD[0])).defect_share > 0


def test_an_ordinary_row_has_six_fields():
    assert len(next(protomask.load(FIXTURES / "v1.guard").predict(GOOD))) == 6


def test_every_output_has_the_new_fields(flags, guard, cli):
    last = list(guard.predict("lot", batch_size=3))[-1]
    printed = json.loads(cli(*flags, "--json").out.splitlines()[-1])
    assert list(printed) == USUAL + ADDED and list(printed.values())[6:] == list(last[6:])

    Path("printed.csv").write_text(cli(*flags, "--csv").out)
    for _ in range(2):  # The second run must recognise the first one's table.
        cli(*flags, "--out", "a.csv")
    assert list(read_csv("a.csv")[0]) == [*USUAL, "error", *ADDED]
    assert read_csv("a.csv") == [row | {"error": ""} for row in read_csv("printed.csv")]

    percent = f"{100 * last.defect_share:.2f}"
    cells = cli(*flags, "--report", "a.html").out.splitlines()[-1].split()
    assert cells[4:] == [str(last.worst_x), str(last.worst_y), percent, "%", last.path]
    assert f"x {last.worst_x}, y {last.worst_y}<br>{percent} %" in Path("a.html").read_text()


@pytest.mark.parametrize("only_rejected", [False, True])
def test_the_batch_job_draws_predicts_maps(only_rejected, flags, cli):
    flags += ["--only-rejected-maps"] * only_rejected
    cli(*flags, "--heatmaps", "printed")
    cli(*flags, "--heatmaps", "maps", "--out", "a.csv")
    rows = enumerate(read_csv("a.csv"), 1)
    wanted = [(n, row) for n, row in rows if row["is_ood"] == "True" or not only_rejected]
    names = {f"{Path(row['path']).stem}_{n:06}.png" for n, row in wanted}
    assert maps_in("maps") == maps_in("printed") and maps_in("maps").keys() == names
    assert (len(names) < 11) == only_rejected and not list(Path().glob(".*"))


def test_the_batch_job_loses_no_map_and_judges_none(flags, cli, refusal):
    job = [*flags, "--heatmaps", "lot/maps", "--out", "a.csv"]
    cli(*job)
    first = maps_in("lot/maps")
    cli(*job, "--only-rejected-maps")
    assert maps_in("lot/maps/earlier/1") == first and len(read_csv("a.csv")) == 11
    assert maps_in("lot/maps").keys() < first.keys()
    shutil.copy("lot/a/000.png", "lot/maps/camera_000001.png")
    assert "not replaced" in refusal(*job)
    assert not list(Path().glob(".a.csv.parts/*.rows"))
    assert "--heatmaps" in refusal(*flags, "--only-rejected-maps")


def test_a_maps_number_counts_unreadable_and_repeated_rows(flags, guard):
    Path("lot/a/000.png").write_bytes(b"broken")
    with pytest.warns(protomask.ProtomaskWarning, match="Found 2 unreadable images"):
        options = {"heatmaps": "maps", "batch_size": 3, "skip_unreadable": True}
        guard.predict_to_csv(["lot/a", "lot/a"], "a.csv", **options)
    numbers = sorted(int(name[-10:-4]) for name in maps_in("maps"))
    assert numbers == [2, 3, 4, 5, 6, 8, 9, 10, 11, 12]


def stop_before_the_end(cli, monkeypatch, *job):
    """Run a job that is interrupted as it writes its last chunk, the fourth."""
    written, write = [], batch_job.write

    def interrupted(path, content):
        written.append(path.suffix)
        if written.count(".rows") == 4:
            raise KeyboardInterrupt
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(batch_job, "write", interrupted)
        cli(*job, status=130)


@pytest.mark.parametrize(
    ("before", "after", "kept"),
    [
        (["--heatmaps", "maps"], [], 9),
        (["--heatmaps", "maps"], ["--only-rejected-maps"], 9),
        ([], [], 0),
    ],
)
def test_a_resumed_job_has_all_its_maps(before, after, kept, flags, cli, monkeypatch):
    cli(*flags, *after, "--heatmaps", "whole", "--out", "whole.csv")
    stop_before_the_end(cli, monkeypatch, *flags, *before, "--out", "a.csv")
    printed = cli(*flags, *after, "--heatmaps", "maps", "--out", "a.csv", "--resume").err
    assert f"Kept {kept} of the 11 rows" in printed
    assert maps_in("maps") == maps_in("whole") and not Path("maps/earlier").exists()


def test_a_resumed_job_draws_a_changed_image_again(flags, cli, monkeypatch):
    job = [*flags, "--heatmaps", "maps", "--out", "a.csv", "--resume"]
    stop_before_the_end(cli, monkeypatch, *job)
    shutil.copy("lot/b/000.png", "lot/a/000.png")
    assert "Kept 6 of" in cli(*job).err
    cli(*flags, "--heatmaps", "whole")
    assert maps_in("maps") == maps_in("whole")


@pytest.mark.slow
def test_two_processes_resume_and_draw_the_same_maps(flags, cli, monkeypatch):
    cli(*flags, "--heatmaps", "whole", "--out", "whole.csv")
    job = [*flags, "--heatmaps", "maps", "--out", "a.csv", "--resume"]
    stop_before_the_end(cli, monkeypatch, *job)
    two = ["--trainer.accelerator", "cpu", "--trainer.devices", 2]
    assert finish(ROOT / "predict.py", *job[1:], *two).count("Kept 9 of") == 1
    assert maps_in("maps") == maps_in("whole") and read_csv("a.csv") == read_csv("whole.csv")
