"""Training against outliers, and watching OOD detection meanwhile."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import protomask
from tests.helpers import stripes, write_folder
from tests.protomask_cli.training_runs import TINY, curve, weights


@pytest.fixture
def flags(world):
    np.savez("outliers.npz", images=stripes(40, 9))
    sets = ["--train", world.train, "--val", world.folder / "id.npz"]
    return ["train", *sets, "--ckpt", world.ckpt, "--epochs", 2, "--batch-size", 15, "--lr", 0.02]


def test_outliers_widen_the_gap_and_the_curves_are_evaluates(world, flags, cli, refusal):
    novel = world.folder / "stripes.npz"
    exposed = [*flags, "--loss", "energy_margin:m_in=-8,m_out=0", "--outliers", "outliers.npz"]
    printed = cli(*exposed, "--ood", f"far={novel}", "--out", "a").out
    cli(*exposed, "--out", "b")
    torch.testing.assert_close(weights("a"), weights("b"), rtol=0, atol=0)
    before, after = (
        protomask.evaluate(ckpt, world.train, world.folder / "id.npz", {"far": novel}, bootstrap=0)
        for ckpt in (world.ckpt, "a/weights.ckpt")
    )
    gaps = [
        r.scores["energy"]["id"].mean() - r.scores["energy"]["far"].mean() for r in (before, after)
    ]
    assert gaps[1] > gaps[0] + 1 and "Scoring" not in printed
    for detector in ("himplos", "energy", "msp"):
        _, last = curve("a/curves", f"ood/{detector}/far/auroc")
        assert last == pytest.approx(after[detector, "far"].auroc, abs=2e-3)
    assert len(EventAccumulator("a/curves").Reload().Histograms("ood/energy/far")) >= 1
    sets = [*world.model[2:], "--ood", "outliers.npz"]
    assert "trained against" in refusal("evaluate", "--ckpt", "a/weights.ckpt", *sets)


def test_outliers_in_a_test_set_are_refused(world, flags, refusal):
    flags += ["--loss", "outlier_exposure", "--out", "out"]
    assert "needs outliers" in refusal(*flags)
    assert "takes no outliers" in refusal(
        *flags, "--loss", "logitnorm", "--outliers", "outliers.npz"
    )
    assert "test set 'val'" in refusal(*flags, "--outliers", world.folder / "id.npz")
    shutil.copy(
        world.folder / "noise/003.png", write_folder(Path("mixed"), stripes(9, 8)) / "x.png"
    )
    assert "1 images of the test set 'noise'" in refusal(
        *flags, "--outliers", "mixed", "--ood", world.folder / "noise"
    )
    assert not Path("out").exists()


def test_a_run_with_outliers_and_adam_resumes_exactly(flags, cli, refusal):
    flags += ["--loss", "outlier_exposure", "--outliers", "outliers.npz", "--scheduler", "cosine"]
    cli(*flags, "--optimizer", "adamw", "--out", "straight")
    cli(*flags, "--optimizer", "adamw", "--out", "run", "--trainer.max_steps", 4)
    assert "began with --optimizer adamw" in refusal(*flags, "--out", "run", "--resume")
    cli(*flags, "--optimizer", "adamw", "--out", "run", "--resume")
    torch.testing.assert_close(weights("run"), weights("straight"), rtol=0, atol=0)
    assert curve("straight/curves", "lr") == pytest.approx([0.02, 0.01])


def test_adam_does_not_take_a_recipes_rate_for_sgd(world, cli):
    sets = ["--train", world.train, "--val", world.folder / "id.npz", "--epochs", 1]
    cli("train", "--config", "cifar10_logitnorm", *sets, *TINY, "--optimizer", "adam", "--out", "a")
    assert yaml.safe_load(Path("a/recipe.yaml").read_text())["lr"] == 1e-3
    assert curve("a/curves", "lr") == pytest.approx([1e-3])
