"""Files that earlier releases wrote must open whole. Never regenerate a fixture: add a version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import protomask
from protomask.data.sources import Sources
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import (
    CLASSES,
    FIXTURES,
    colour_images,
    parts,
    read_csv,
    stripes,
    write_fixture_inputs,
)
from tests.protomask_cli.training_runs import TINY, curve, weights


@pytest.mark.parametrize("version", [1, 2])
def test_results_repeat_from_their_settings_and_a_version_1_checkpoint(version, cli):
    write_fixture_inputs()
    stored = FIXTURES / f"v{version}_results"
    shutil.copy(FIXTURES / "v1.ckpt", "v1.ckpt")
    cli("evaluate", "--config", stored / "settings.yaml", "--out", "out")
    for old, new in zip(read_csv(stored / "results.csv"), read_csv("out/results.csv"), strict=True):
        assert list(new)[: len(old)] == list(old)
        for key, value in old.items():  # an interval on so few images may be wider
            if key.endswith("_low") and value:
                assert float(new[key]) <= float(value)
            elif key.endswith("_high") and value:
                assert float(new[key]) >= float(value)
            elif key != "seconds":
                assert new[key] == value
    for path in stored.rglob("*.npy"):
        np.testing.assert_allclose(np.load("out" / path.relative_to(stored)), np.load(path), 1e-4)
    old, new = (json.loads(Path(folder, "run.json").read_text()) for folder in (stored, "out"))
    assert old.keys() <= new.keys()
    assert (old["weights_fingerprint"], old["sets"]) == (new["weights_fingerprint"], new["sets"])


def test_a_version_1_checkpoint_resumes(cli):
    write_fixture_inputs()
    Path("run").mkdir()
    shutil.copy(FIXTURES / "v1.ckpt", "run/last.ckpt")
    flags = ["--train", "train.npz", "--arch", "densenet", "--depth", 10, "--epochs", 3]
    printed = cli("train", *flags, "--out", "run", "--resume").out
    assert "Epoch 2" in printed and "Epoch 1" not in printed


@pytest.mark.parametrize("name", ["v1_stopped.ckpt", "v4_stopped.ckpt"])
def test_a_run_that_was_stopped_within_an_epoch_carries_on_there(name, cli):
    """Each has had four of its six steps."""
    write_fixture_inputs()
    Path("run").mkdir()
    shutil.copy(FIXTURES / name, "run/last.ckpt")
    flags = ["train", "--train", "train.npz", *TINY, "--epochs", 2, "--batch-size", 10]
    cli(*flags, "--trainer.precision", 32, "--out", "straight")
    for stop in (5, -1):
        cli(
            *flags,
            "--trainer.precision",
            32,
            "--out",
            "run",
            "--resume",
            "--trainer.max_steps",
            stop,
        )
    torch.testing.assert_close(
        weights("run"), weights("straight"), rtol=0, atol=5e-3
    )  # a step is 0.2
    for tag in ("train/loss", "lr"):
        assert curve("run/curves", tag) == pytest.approx(curve("straight/curves", tag)[1:], 1e-3)


def test_a_version_1_guard():
    guard = protomask.load(FIXTURES / "v1.guard")
    known = np.load(FIXTURES / "v1_results/scores/himplos/id.npy")
    assert (guard.detector, guard.classes, guard.tpr) == ("himplos", CLASSES, 0.95)
    assert guard.threshold == pytest.approx(known.min())
    expected = np.load(FIXTURES / "v1_results/scores/himplos/stripes.npy")
    verdict = guard(stripes(5, 2).transpose(0, 3, 1, 2))
    np.testing.assert_allclose(verdict.score, expected, rtol=1e-4)
    assert verdict.is_ood.tolist() == (expected < known.min()).tolist()


def test_version_2_of_the_checkpoint_and_the_guard_and_a_monitors_state():
    """They were fine-tuned and calibrated by class; v2_scores.json is what the guard then said."""
    found, guard = load_classifier(FIXTURES / "v2.ckpt"), protomask.load(FIXTURES / "v2.guard")
    assert (found.detector, found.spec.transform.crop_mode) == ("consensus", "squash")
    assert len(found.split.parts["held_out"].checksums) == 30
    assert found.split.places[found.split.parts["train"].source] == "set.npz"
    assert guard.catches["stripes"]["images"] == 5 and len(set(guard.thresholds)) == 3
    recorded = json.loads((FIXTURES / "v2_scores.json").read_text())
    for each in (guard, protomask.load(FIXTURES / "v2.guard", found.model)):
        verdict = each(colour_images(6, 9)[0].transpose(0, 3, 1, 2))
        np.testing.assert_allclose(verdict.score, recorded["score"], atol=1e-2)
        assert verdict.p_value.tolist() == recorded["p_value"]
    assert guard.monitor(state=FIXTURES / "v1_monitor.json").count == 6


def test_version_3_of_the_checkpoint_and_the_guard():
    """The guard is one of `learn`; v3_scores.json is what it then said."""
    found, guard = load_classifier(FIXTURES / "v3.ckpt"), protomask.load(FIXTURES / "v3.guard")
    assert (found.spec.transform.bgr, found.spec.transform.white_level) == (True, 1023)
    groups = found.split.parts["held_out"].objects
    assert len(set(groups.values())) == len(groups) / 2
    recorded, images = json.loads((FIXTURES / "v3_scores.json").read_text()), colour_images(6, 9)[0]
    np.testing.assert_allclose(guard(images).score, recorded["score"], atol=1e-2)
    assert guard(images).p_value.tolist() == recorded["p_value"] and "groups" in repr(guard)
    guard.save("again.guard")  # which moves its images to the second file
    assert b"JFIF" not in Path("again.guard").read_bytes()
    for each in (guard, protomask.load("again.guard")):
        assert [row[0].path for row in each.nearest(images)] == recorded["nearest"]
        assert each(images).p_value.tolist() == recorded["p_value"]


def test_version_4_of_the_checkpoint_and_the_guard():
    """Each has a second file. v4_scores.json is what the guard, one of `learn`, then said."""
    write_fixture_inputs()
    held_out = load_classifier(FIXTURES / "v4.ckpt").split.reopen("held_out", Sources())
    guard, images = protomask.load(FIXTURES / "v4.guard"), colour_images(6, 9)[0]
    recorded = json.loads((FIXTURES / "v4_scores.json").read_text())
    assert held_out.names == recorded["held_out"] and len(guard.provenance.examples["caught"]) == 5
    np.testing.assert_allclose(guard(images).score, recorded["score"], atol=1e-2)
    assert guard(images).p_value.tolist() == recorded["p_value"] and guard.calibration.cross_fitted
    assert [row[0].path for row in guard.nearest(images)] == recorded["nearest"]


def test_version_4_of_a_guard_for_defects():
    """v4_defects.npz is what it then said."""
    guard, images = protomask.load(FIXTURES / "v4_defects.guard"), parts(2, 9, flawed=True)[0]
    recorded = np.load(FIXTURES / "v4_defects.npz")
    np.testing.assert_allclose(guard(images).score, recorded["score"], rtol=1e-3)
    np.testing.assert_allclose(
        np.stack(list(guard.heatmaps(images)))[:, ::8, ::8], recorded["maps"], rtol=1e-2
    )


def test_version_5_of_a_guard_with_a_threshold_set_by_hand():
    """It is v1.guard with the median of its stripes' scores as its threshold, and no weights."""
    earlier = protomask.load(FIXTURES / "v1.guard")
    guard = protomask.load(FIXTURES / "v5_by_hand.guard", earlier.model)
    scores = earlier.score(stripes(6, 2))
    assert guard.tpr is None and guard.threshold == pytest.approx(float(scores.quantile(0.5)), 1e-4)
    assert guard(stripes(6, 2)).is_ood.tolist() == (scores < guard.threshold).tolist()
    assert guard.catches["stripes"]["rejected"] == 0.5
    assert guard.calibrate(threshold=1e9).catches["stripes"]["rejected"] == 1


def test_version_5_of_the_guard():
    """It is a guard for defects that left two parts out. v5_scores.json is what it then said."""
    guard, images = protomask.load(FIXTURES / "v5.guard"), parts(2, 9, flawed=True)[0]
    recorded = json.loads((FIXTURES / "v5_scores.json").read_text())
    np.testing.assert_allclose(guard(images).score, recorded["score"], rtol=1e-3)
    assert guard.threshold == recorded["threshold"] and "2 unusual ones" in repr(guard)
