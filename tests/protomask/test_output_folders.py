"""Only what protomask wrote is moved, and no job reads protomask's drawings as input."""

import shutil
from pathlib import Path

import pytest
from PIL import Image

import protomask
from protomask.data.sources import Sources
from protomask.outputs import folders
from protomask.outputs.ownership import MANIFEST
from tests.helpers import FIXTURES, killed_at, parts, stripes, write_folder
from tests.protomask_cli.training_runs import TINY


def contents(folder):
    """Return the content of each visible file in the folder, by its path there."""
    files = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def write_mine(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("mine")


@pytest.fixture
def jobs(world):
    """The commands that write to the folder `out`."""
    evaluate = ["evaluate", *world.sets, "--detectors", "msp", "energy", "--limit", 12]
    train = ["train", "--train", world.train, *TINY, "--epochs", 1, "--held-out", 0.2]
    study = ["--percentiles", 30, "--clips", 1, *world.sets]
    commands = {
        "evaluate": evaluate,
        "several": [*evaluate, "--ckpt", world.folder / "last.ckpt"],
        "sweep": ["study", "sweep", *study],
        "tune": ["study", "tune", *study],
        "learn": ["learn", world.train, "--ckpt", world.ckpt],
        "train": train,
        "resume": [*train, "--resume"],
    }
    commands = {name: [*flags, "--out", "out"] for name, flags in commands.items()}
    return commands | {"calibrate": ["calibrate", *world.model, "--out", "out/a.guard"]}


@pytest.fixture(scope="module")
def defect_guard():
    good, _ = parts(24, 0)
    return protomask.learn(
        good, model=FIXTURES / "v1.ckpt", defects=True, resolution=32, cache=False
    )


@pytest.mark.parametrize(
    ("job", "name"),
    [
        ("evaluate", "samples/a.png"),
        ("evaluate", "labels/id.npy"),
        ("evaluate", "figures/roc.pdf"),
        ("evaluate", "tensorboard/events.out.tfevents.1"),
        ("evaluate", "results.csv"),
        ("evaluate", "report.html"),
        ("evaluate", "settings.yaml"),
        ("several", "results.md"),
        ("sweep", "sweep/clip.png"),
        ("tune", "tune/settings.yaml"),
        ("learn", "report.html"),
        ("learn", "model.guard"),
        ("learn", "model.guard.private"),
        ("train", "last.ckpt"),
        ("train", "curves/events.out.tfevents.1"),
        ("resume", "weights.ckpt"),
        ("resume", "recipe.yaml"),
        ("calibrate", "a.guard.private"),
    ],
)
def test_a_users_file_in_an_outputs_place_is_refused_before_any_work(job, name, jobs, refusal):
    write_mine(Path("out", name))
    assert name in refusal(*jobs[job])
    assert contents("out") == {name: b"mine"}
    assert not list(Path().glob("cache/*/*/*.safetensors"))


@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_file_added_or_overwritten_after_a_run_stays(has_manifest, jobs, cli, refusal):
    cli(*jobs["evaluate"])
    if not has_manifest:
        Path("out", MANIFEST).unlink()
    shutil.move("out", "original")
    for name in ("figures/mine.pdf", "scores/msp/mine.npy", "results.md", "settings.yaml"):
        shutil.copytree("original", "out")
        write_mine(Path("out", name))
        before = contents("out")
        assert name in refusal(*jobs["evaluate"])
        assert contents("out") == before
        shutil.rmtree("out")


@pytest.mark.parametrize("has_manifest", [True, False])
@pytest.mark.parametrize("job", ["evaluate", "sweep", "tune", "learn", "train"])
def test_a_second_run_moves_all_of_the_first_and_nothing_else(job, has_manifest, jobs, cli):
    cli(*jobs[job])
    folder = Path("out", job) if job in ("sweep", "tune") else Path("out")
    first = contents(folder)
    if not has_manifest:
        (folder / MANIFEST).unlink(missing_ok=True)
    mine = ["notes.txt", "plot.png", "curves/loss.png", "earlier/1/results.csv", ".lock"]
    for name in mine:
        write_mine(folder / name)
    cli(*jobs[job])
    assert contents(folder / "earlier/2") == first
    assert [(folder / name).read_text() for name in mine] == ["mine"] * len(mine)


@pytest.mark.parametrize("stored", ["v1_results", "v2_results"])
def test_stored_results_are_recognised(stored, jobs, cli):
    shutil.copytree(FIXTURES / stored, "out")
    cli(*jobs["evaluate"])
    assert contents("out/earlier/1") == contents(FIXTURES / stored)


@pytest.mark.parametrize("moves", [3, 9, 14])
def test_a_run_interrupted_between_two_moves_leaves_a_usable_folder(moves, jobs, cli, monkeypatch):
    shutil.copytree(FIXTURES / "v2_results", "out")
    move, done = folders._move, []

    def interrupted(file, target):
        if ".partial" not in str(target):
            if len(done) == moves:
                raise KeyboardInterrupt
            done.append(file)
        move(file, target)

    with monkeypatch.context() as patch:
        patch.setattr(folders, "_move", interrupted)
        cli(*jobs["evaluate"], status=130)
    cli(*jobs["evaluate"])
    assert set(contents(FIXTURES / "v2_results").values()) <= set(contents("out/earlier").values())


@pytest.mark.slow
def test_a_training_run_killed_before_its_first_checkpoint_leaves_a_usable_folder(jobs, cli):
    killed_at(1, "lightning_modules.training.run_trainer:write_weight_file", *jobs["train"])
    left = contents("out")
    cli(*jobs["train"])
    assert "recipe.yaml" in left and contents("out/earlier/1") == left


def test_a_guard_may_take_the_place_of_an_empty_file(jobs, cli):
    Path("out").mkdir()
    Path("out/a.guard").touch()
    cli(*jobs["calibrate"], "--detector", "msp")
    assert [path.name for path in Path("out").iterdir()] == ["a.guard"]
    assert protomask.load("out/a.guard").detector == "msp"


def test_a_folder_holds_one_runs_maps_and_loses_none(defect_guard):
    write_mine("maps/notes.txt")
    write_folder(Path("first"), parts(3, 2, flawed=True)[0])
    list(defect_guard.predict("first", heatmaps="maps"))
    first = {name: data for name, data in contents("maps").items() if name != "notes.txt"}
    write_folder(Path("second"), parts(2, 1)[0])
    list(defect_guard.predict("second", heatmaps="maps"))
    assert len(first) == 3 and contents("maps/earlier/1") == first
    assert len(list(Path("maps").glob("*.png"))) == 2
    assert Path("maps/notes.txt").read_text() == "mine"


def test_images_of_one_name_each_get_a_map(defect_guard):
    for folder in ("a", "b"):
        write_folder(Path(folder), parts(1, 1)[0])
    Image.open("a/000.png").save("a/000.jpg")
    rows = list(defect_guard.predict(["a", "b"], heatmaps="maps"))
    assert len(rows) == len(contents("maps")) == 3


def test_two_runs_cannot_share_a_folder_of_maps(defect_guard):
    lot = write_folder(Path("lot"), parts(2, 1)[0])
    running = defect_guard.predict(lot, heatmaps="maps")
    next(running)
    with pytest.raises(protomask.InputError, match="Another run is writing"):
        next(defect_guard.predict(lot, heatmaps="maps"))
    list(running)
    assert len(contents("maps")) == 2


@pytest.mark.parametrize("maps", ["lot/maps", "lot"])
def test_maps_inside_the_source_are_not_judged(maps, defect_guard):
    lot = write_folder(Path("lot"), parts(3, 1)[0])
    write_folder(lot / "z", parts(1, 2)[0])
    (lot / "z/000.png").rename(lot / "z/camera_000001.png")
    expected = ["000.png", "001.png", "002.png", "z/camera_000001.png"]
    for _ in range(3):
        rows = defect_guard.predict(lot, heatmaps=maps, report="lot/report.html")
        assert [row.path for row in rows] == [f"lot/{name}" for name in expected]
    assert Sources().open(lot).names == expected
    with pytest.raises(protomask.InputError, match="named like a heatmap"):
        list(defect_guard.predict(sorted(Path(maps).glob("*.png")), heatmaps=maps))


def test_no_output_inside_a_source_is_one_of_its_images(jobs, cli):
    expected = Sources().open(write_folder(Path("out"), stripes(3, 0))).names
    for job in ("sweep", "sweep", "evaluate", "learn", "train"):
        cli(*jobs[job])
    Image.new("RGB", (8, 8)).save(
        "out/sweep/clip.png"
    )  # Earlier releases did not sign their plots.
    assert Sources().open("out").names == expected
    Image.new("RGB", (8, 8)).save("out/clip.png")
    assert Sources().open("out").names == [*expected, "clip.png"]


@pytest.mark.parametrize("later", [["A", "B"], ["A"]])
def test_the_subfolders_of_an_earlier_table_move_with_it(later, world, cli):
    def evaluate(names, out="out"):
        files = [world.ckpt, world.folder / "last.ckpt", world.ckpt]
        checkpoints = [f"{name}={file}" for name, file in zip(names, files, strict=False)]
        flags = [*world.sets[2:], "--detectors", "msp", "--limit", 12, "--out", out]
        cli("evaluate", "--ckpt", *checkpoints, *flags)

    evaluate(["A", "old", "edited"])
    evaluate(["A"], out="out/apart")
    write_mine("out/edited/settings.yaml")
    old, kept = contents("out/old"), (contents("out/edited"), contents("out/apart"))

    evaluate(later)
    assert contents("out/earlier/1/old") == old and not Path("out/old").exists()
    assert (contents("out/edited"), contents("out/apart")) == kept
    assert Path("out/A/results.csv").exists() == (len(later) > 1)
