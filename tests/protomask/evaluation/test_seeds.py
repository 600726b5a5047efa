"""Checkpoints are averaged only if their records show one recipe, or the user names them alike."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer, seed_everything
from lightning.pytorch.callbacks import EMAWeightAveraging

from datamodules import ImageDataModule
from lightning_modules import ClassifierModule
from protomask.jobs.evaluate_several import NamedCheckpoint, folder_names, parse_checkpoint
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import FIXTURES, ROOT, colour_images, read_csv, write_folder
from tests.protomask_cli.training_runs import TINY


class Smoothed(ClassifierModule):
    def configure_loss(self):
        return torch.nn.CrossEntropyLoss(label_smoothing=0.2)


def trained(world, seed, kind=ClassifierModule, flip=True, trainer=None, **settings):
    """Train for two steps under a plain Trainer, and return the checkpoint's identity."""
    seed_everything(seed, verbose=False)
    module = kind("densenet", 3, depth=10, **settings)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(
        **{"max_epochs": 1, "enable_model_summary": False} | quiet | (trainer or {}),
        accelerator="cpu",
    )
    trainer.fit(module, ImageDataModule(world.train, batch_size=45, flip=flip))
    trainer.save_checkpoint("model.ckpt")
    return load_classifier("model.ckpt").identity


def models_in(folder):
    rows = [row for row in read_csv(Path(folder, "results.csv")) if row["ood_set"] == "average"]
    return {row["model"]: row for row in rows}


@pytest.fixture
def evaluate(world, cli):
    flags = [*world.sets[2:], "--detectors", "msp", "--out", "out"]
    return lambda *entries: cli("evaluate", "--ckpt", *entries, *flags).out


@pytest.mark.filterwarnings("ignore")
def test_a_trainers_checkpoints_are_seeds_only_if_nothing_else_differs(world, monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    usual = trained(world, 0)
    assert usual and trained(world, 1) == usual
    for change in (
        {"loss": "logitnorm"},
        {"flip": False},
        {"trainer": {"max_epochs": 2}},
        {"trainer": {"gradient_clip_val": 1}},
    ):
        assert trained(world, 0, **change) not in ("", usual)
    for own_code in (
        {"kind": Smoothed},
        {"loss": torch.nn.functional.multi_margin_loss},
        {"trainer": {"callbacks": [EMAWeightAveraging()]}},
    ):
        assert trained(world, 0, **own_code) == ""


def test_runs_of_train_are_seeds_only_if_nothing_else_differs(world, cli):
    def identity(name, *flags, train=world.train):
        cli("train", "--train", train, *TINY, "--epochs", 1, "--out", name, *flags)
        return load_classifier(f"{name}/weights.ckpt").identity

    usual = identity("a", "--held-out", 0.2, "--batch-size", 30)
    assert usual and identity("b", "--held-out", 0.2, "--batch-size", 30, "--seed", 1) == usual
    other_images = write_folder(Path("other"), *colour_images(90, 7))
    for number, (flags, train) in enumerate(
        [
            ([], other_images),
            (["--trainer.max_steps", 1], world.train),
            (["--trainer.callbacks", "EMAWeightAveraging"], world.train),
        ]
    ):
        found = identity(f"c{number}", "--held-out", 0.2, "--batch-size", 30, *flags, train=train)
        assert found != usual


def test_the_shipped_models_are_no_seeds_of_each_other():
    identities = [load_classifier(path).identity for path in ROOT.glob("checkpoints/*.ckpt")]
    recorded = [identity for identity in identities if identity]
    assert len(identities) == 3 and len(set(recorded)) == len(recorded)


def test_a_recipe_of_the_last_release_does_not_make_seeds():
    """It is the same for a model that was trained from scratch and for a fine-tuned one."""
    content = torch.load(FIXTURES / "v4.ckpt")
    content["protomask"]["recipe"] = {"epochs": 2, "lr": 0.1, "batch_size": 64, "limit": None}
    content["protomask"]["division"] = None
    torch.save(content, "old.ckpt")
    classifier = load_classifier("old.ckpt")
    assert classifier.recipe and not classifier.identity


def test_one_name_means_seeds_and_no_record_means_own_rows(evaluate, refusal, world):
    first, second = FIXTURES / "v1.ckpt", FIXTURES / "v1_stopped.ckpt"
    assert "give them one name" in evaluate(first, second)
    apart = models_in("out")
    assert list(apart) == ["v1", "v1_stopped"]

    printed = evaluate(f"CE={first}", f"Ours={world.ckpt}", f"CE={second}")
    named = models_in("out")
    aurocs = [float(row["auroc"]) for row in apart.values()]
    assert list(named) == ["CE", "Ours"] and "CE: MSP" in printed
    assert float(named["CE"]["auroc"]) == pytest.approx(np.mean(aurocs), abs=1e-3)
    assert float(named["CE"]["auroc_std"]) == pytest.approx(np.std(aurocs, ddof=1), abs=1e-3)
    assert "given twice" in refusal("evaluate", "--ckpt", f"A={first}", f"A={first}")


def test_a_copy_of_a_checkpoint_is_no_further_seed(evaluate, world):
    shutil.copy(world.ckpt, "copy.ckpt")
    evaluate(world.ckpt, "copy.ckpt")
    assert [row["checkpoints"] for row in models_in("out").values()] == ["1", "1"]
    evaluate(f"A={world.ckpt}", "A=copy.ckpt")
    assert [row["checkpoints"] for row in models_in("out").values()] == ["1"]


def test_an_equals_sign_in_a_file_name_is_no_name(evaluate, world):
    shutil.copy(world.ckpt, "epoch=3.ckpt")
    assert parse_checkpoint("epoch=3.ckpt") == (None, "epoch=3.ckpt")
    assert parse_checkpoint("Ours=epoch=3.ckpt") == ("Ours", "epoch=3.ckpt")
    assert "calibrate --ckpt epoch=3.ckpt" in evaluate("Ours=epoch=3.ckpt")


def test_every_checkpoint_gets_a_folder_of_its_own():
    names = ["a", "A", "a_1", "scores", None]
    folders = folder_names([NamedCheckpoint(name, "a.ckpt") for name in names])
    assert len({folder.lower() for folder in folders} - {"scores"}) == len(names)
