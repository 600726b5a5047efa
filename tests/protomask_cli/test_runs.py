"""A run's folder, its exit status, and what it refuses to carry on with."""

import shlex
import shutil
import signal
import subprocess
import zipfile
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import torch

import protomask
from protomask.data.sources import Sources
from protomask.files import locked_folder
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import ROOT, colour_images, finish, read_csv, replaced, start, write_folder
from tests.protomask_cli.training_runs import TINY


@pytest.fixture
def train(world):
    shutil.copytree(world.train, "pets")
    return ["train", "--train", "pets", *TINY, "--batch-size", 10, "--epochs", 1, "--out", "run"]


def test_a_folder_in_use_is_refused_by_every_job(train, world, cli, refusal):
    jobs = [
        train,
        [*train, "--ckpt", world.ckpt, "--frozen"],
        ["evaluate", *world.sets, "--out", "run"],
        ["evaluate", *world.sets, "--ckpt", world.ckpt, "--out", "run"],
        ["study", "ablation", *world.sets, "--out", "run"],
        ["learn", "pets", "--ckpt", world.ckpt, "--out", "run"],
    ]
    with locked_folder("run"):
        for job in jobs:
            assert "Another run is writing to run" in refusal(*job)
    assert not Path("run").exists()
    assert "Saved" in cli(*train).out and not list(Path("run").glob(".*.lock"))


def rename(_):
    Path("pets/red/002.png").rename("pets/red/new.png")
    return []


def other_images(_):
    return ["--train", write_folder(Path("others"), *colour_images(90, 5))]


@pytest.mark.parametrize(
    "change",
    [
        rename,
        other_images,
        lambda _: ["--held-out", 0.4],
        lambda _: ["--seed", 1],
        lambda _: ["--limit", 60],
    ],
)
def test_a_resume_on_another_split_is_refused(change, train, cli, refusal):
    train += ["--held-out", 0.2, "--resume"]
    cli(*train, "--trainer.max_steps", 2)
    before = {name: Path("run", name).read_bytes() for name in ("last.ckpt", "recipe.yaml")}
    assert "other training images" in refusal(*replaced(train, *change(train)))
    assert before == {name: Path("run", name).read_bytes() for name in before}


def test_a_resume_notices_a_change_to_any_one_image(train, cli, refusal):
    cli(*train, "--trainer.max_steps", 2)
    for file in sorted(Path("pets/green").iterdir())[:5]:
        original = file.read_bytes()
        shutil.copy("pets/red/002.png", file)
        assert "other training images" in refusal(*train, "--resume")
        file.write_bytes(original)


def test_a_resume_takes_only_the_changes_that_are_asked_for(train, cli, refusal):
    cli(*train, "--lr", 0.05, "--trainer.max_steps", 2)
    assert "began with --lr 0.05, which this command leaves out" in refusal(*train, "--resume")
    cli(*train, "--resume", "--lr", 0.02)
    assert "has finished" in refusal(*train, "--resume", "--lr", 0.01)
    cli(*train, "--resume", "--lr", 0.02)
    recipe = torch.load("run/weights.ckpt")["protomask"]["recipe"]
    assert recipe is None  # so that it is never averaged with runs that kept one rate


def test_a_resume_cannot_drop_the_outliers_that_it_has_trained_on(train, world, cli, refusal):
    train += ["--loss", "outlier_exposure", "--outliers"]
    cli(*train, world.folder / "noise", "--trainer.max_steps", 2)
    assert "no longer given" in refusal(*train, world.folder / "stripes.npz", "--resume")
    cli(*train, shutil.copytree(world.folder / "noise", "moved"), "--resume")


def test_a_guard_stays_until_its_weights_change(train, world, cli):
    cli(*train)
    cli("calibrate", "--ckpt", "run/weights.ckpt", *world.model[2:], "--detector", "msp")
    Path("run/notes.guard").write_text("mine")
    guard, weights = Path("run/weights.guard").read_bytes(), Path("run/weights.ckpt").read_bytes()

    cli(*train, "--resume")
    assert Path("run/weights.guard").read_bytes() == guard
    assert not Path("run/earlier").exists()

    cli(*replaced(train, "--epochs", 2), "--resume")
    assert not Path("run/weights.guard").exists()
    assert Path("run/earlier/1/weights.guard").read_bytes() == guard
    assert Path("run/earlier/1/weights.ckpt").read_bytes() == weights
    assert Path("run/notes.guard").read_text() == "mine"


def test_a_later_copy_of_a_held_out_image_is_not_counted_again(train, cli):
    cli(*train, "--held-out", 0.2)
    split = load_classifier("run/weights.ckpt").split
    before = split.reopen("held_out", Sources()).names
    original = Path("pets", before[0])
    shutil.copy(original, original.with_name("copy.png"))
    assert split.reopen("held_out", Sources()).names == before


def test_a_resume_follows_a_folder_that_has_moved(train, cli):
    cli(*train, "--held-out", 0.2, "--trainer.max_steps", 2)
    Path("pets").rename("moved")
    assert (
        "Stopped"
        not in cli(*replaced(train, "--train", "moved"), "--held-out", 0.2, "--resume").out
    )


@pytest.mark.parametrize("change", [["--batch-size", 15], ["--trainer.limit_train_batches", 6]])
def test_a_run_ends_though_its_epoch_is_now_shorter_than_it_had_come(change, train, cli):
    cli(*train, "--trainer.max_steps", 8)
    for _ in range(2):
        assert "Stopped" not in cli(*train, *change, "--resume").out


def test_a_run_that_diverges_saves_no_weights(train, refusal):
    assert "diverged in epoch 0" in refusal(*train, "--lr", 30)
    assert not list(Path("run").glob("*.ckpt"))


def test_a_checkpoint_that_fails_its_checksum_is_damaged(world):
    with zipfile.ZipFile(world.ckpt) as archive:
        largest = max(
            archive.infolist(), key=lambda member: member.file_size * ("data/" in member.filename)
        )
    content, at = bytearray(world.ckpt.read_bytes()), largest.header_offset + 1024
    content[at : at + 4096] = bytes(4096)
    Path("a.ckpt").write_bytes(content)
    with pytest.raises(protomask.InputError, match="damaged"):
        protomask.fit("a.ckpt", world.train)

    with torch.utils.serialization.config.patch({"save.compute_crc32": False}):
        torch.save(torch.load(world.ckpt), "unchecked.ckpt")
    assert protomask.fit("unchecked.ckpt", world.train).classes


def test_evaluate_needs_no_install(world, cli, monkeypatch):
    find = metadata.Distribution.from_name
    monkeypatch.setattr(
        metadata.Distribution, "from_name", lambda name: find(name.replace("protomask", "absent"))
    )
    cli("evaluate", *world.sets, "--detectors", "msp", "--out", "out")
    assert protomask.__version__ in Path("out/run.json").read_text()


def test_each_printed_figure_is_a_row(world, cli):
    sets = [
        *world.model,
        "--ood",
        world.folder / "noise",
        "--near-ood",
        world.folder / "stripes.npz",
    ]
    sets += ["--detectors", "msp", "--limit", 20]
    printed = cli("evaluate", *sets, "--out", "out").out
    rows = {row["ood_set"]: float(row["auroc"]) for row in read_csv("out/results.csv")}
    assert rows["average_all"] == pytest.approx((rows["noise"] + rows["stripes"]) / 2, abs=1e-3)
    assert f"AUROC {rows['average_all']:.1f} % on 2 OOD sets" in " ".join(printed.split())
    several = cli("evaluate", *sets, "--ckpt", world.ckpt, "--out", "two").out.rpartition(
        "mean and"
    )[2]
    assert "stripes*" in several and "verage" not in several


def test_the_hint_repeats_the_runs_settings_and_replaces_nothing(world, cli):
    flags = ["--train-limit", 30, "--seed", 3, "--detectors", "knn", "--settings.knn.k", 2]
    for _ in range(2):
        printed = cli("evaluate", *world.sets, *flags, "--out", "my out").out
        words = shlex.split(printed.partition("To make its guard:\n")[2].partition("\n")[0])
        assert "--no-download" in words and not Path(words[-1]).exists()
        cli(*words[1:])
    scores = sorted(protomask.load(words[-1]).calibration.scores.tolist())
    assert scores == pytest.approx(sorted(np.load("my out/scores/knn/id.npy")), rel=1e-4)


@pytest.mark.slow
def test_sigterm_during_an_evaluation_fails_and_leaves_nothing(world):
    Path("stop.py").write_text("""
import os, signal, protomask
@protomask.register("stop")
class Stop(protomask.Detector):
    def forward(self, features):
        os.kill(os.getpid(), signal.SIGTERM)
        return features.logits[:, 0]
""")
    flags = ["--plugin", "stop.py", "--detectors", "stop", "--out", "out"]
    output = finish(ROOT / "evaluate.py", *world.sets, *flags, status=128 + signal.SIGTERM)
    assert "Traceback" not in output and not Path("out").exists()


@pytest.mark.slow
def test_a_training_whose_reader_has_gone_fails(train):
    with start(ROOT / "train.py", *train[1:], "--epochs", 50, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.wait() == 141 and process.stderr.read() == ""
    assert not Path("run/weights.ckpt").exists() and not list(Path().glob("run/.*.lock"))


def test_the_average_of_the_far_sets_is_named_so_beside_a_near_set(world, cli):
    far = [world.folder / "noise", world.folder / "stripes.npz"]
    near = f"near={world.folder / 'noise'}"
    flags = ["--ood", *far, "--near-ood", near, "--detectors", "msp", "--bootstrap", 0]
    printed = cli("evaluate", *world.model, *flags, "--out", "out").out
    assert "| Far average |" in Path("out/results.md").read_text()
    assert "the mean over the near and the far ones" in " ".join(printed.split())


def test_calibrate_prints_the_id_that_the_saved_guard_has(world, cli):
    printed = cli("calibrate", *world.model, "--detector", "energy", "--out", "a.guard").out
    assert f"The guard's id is {protomask.load('a.guard').id}." in printed
