import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from protomask.data.preprocessing.augment import crop_and_flip
from protomask.data.preprocessing.transform import CIFAR
from protomask.models.backbones import ModelSpec
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import CLASSES, ROOT, colour_images, finish, killed_at, write_folder
from tests.protomask_cli.training_runs import TINY, curve, weights


def test_progress_is_plain_lines_in_a_file_and_a_bar_on_a_terminal(world, cli, monkeypatch):
    flags = ["train", "--train", world.train, *TINY, "--epochs", 2, "--batch-size", 45]
    printed = cli(*flags).out
    lines = re.findall(r"Epoch (\d) .*train/loss=.*lr=(.*)", printed)
    assert lines == [("0", "0.1"), ("1", "0.01")] and "\r" not in printed
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    printed = cli(*flags).out
    halfway = re.findall(r"Epoch (\d): +50%[^\r]*lr=([\d.]+)", printed)
    assert dict(halfway) == {"0": "0.1", "1": "0.01"}


def test_an_epoch_without_a_validation_does_not_repeat_the_last_one(world, cli):
    flags = ["train", "--train", world.train, "--val", world.train, *TINY, "--epochs", 3]
    printed = cli(*flags, "--trainer.check_val_every_n_epoch", 2).out
    assert re.findall(r"Epoch (\d) .*val/accuracy", printed) == ["1"]
    assert re.findall(r"Epoch (\d) .*train/accuracy", printed) == ["0", "1", "2"]


def test_every_epoch_prints_its_figures_in_one_order(world, cli):
    printed = cli("train", "--train", world.train, "--val", world.train, *TINY, "--epochs", 2).out
    lines = [line for line in printed.splitlines() if line.startswith("Epoch")]
    order = ["train/accuracy", "train/loss", "val/accuracy", "val/loss", "lr"]
    assert [re.findall(r"(\S+)=", line) for line in lines] == [order, order]


def test_augmentation_is_a_padded_crop_and_then_a_flip():
    images = torch.from_numpy(colour_images(4, 0)[0]).permute(0, 3, 1, 2)
    offsets, flips = (
        torch.tensor([[0, 8], [4, 4], [8, 1], [3, 0]]),
        torch.tensor([0, 1, 1, 0]).bool(),
    )
    for image, found, (top, left), flip in zip(
        images, crop_and_flip(images, offsets, flips, 4), offsets, flips, strict=True
    ):
        crop = F.pad(image, [4] * 4)[:, top : top + 32, left : left + 32]
        assert torch.equal(found, crop.flip(2) if flip else crop)


def test_the_loss_falls_and_checkpoints_describe_themselves(world):
    losses = curve(world.folder / "curves", "train/loss")
    assert len(losses) == 4 and losses[-1] < losses[0] / 2
    for name in ("last.ckpt", "weights.ckpt"):
        assert (
            torch.load(world.folder / name, weights_only=True)["protomask"]["format_version"] == 4
        )
        spec = load_classifier(world.folder / name).spec
        assert spec == ModelSpec("densenet", 3, CIFAR, 10, CLASSES)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(world, cli, refusal):
    flags = ["--train", world.train, *TINY, "--epochs", 6, "--batch-size", 8, "--workers", 1]
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    cli("train", *flags, "--out", "straight")
    # Two fsyncs precede the checkpoints, so the fifth is written but not yet renamed.
    killed_at(7, "os:fsync", "train", *flags, "--out", "killed", env=threads)
    assert torch.load("killed/last.ckpt", weights_only=True)["epoch"] == 3
    assert "differs in: depth" in refusal(
        "train", *flags, "--out", "killed", "--resume", "--depth", 16
    )
    assert "Resuming" in cli("train", *flags, "--out", "killed", "--resume").out
    torch.testing.assert_close(weights("killed"), weights("straight"), rtol=0, atol=0)
    rates = curve("straight/curves", "lr")
    assert rates == pytest.approx([0.1, 0.1, 0.1, 0.01, 0.01, 0.001])
    assert curve("killed/curves", "lr")[-2:] == rates[4:]


@pytest.mark.slow
def test_two_processes_train_repeatably_and_validate_each_image_once(cli):
    np.savez("set.npz", **dict(zip(("images", "labels"), colour_images(21, 0), strict=True)))
    flags = ["--train", "set.npz", "--val", "set.npz", *TINY, "--epochs", 2, "--batch-size", 5]
    flags += ["--trainer.precision", 32, "--trainer.devices", 2]
    for out in ("first", "second"):
        finish(ROOT / "train.py", *flags, "--out", out)
    torch.testing.assert_close(weights("first"), weights("second"), rtol=0, atol=0)
    images, labels = map(torch.from_numpy, colour_images(21, 0))
    logits = load_classifier("first/weights.ckpt").model(
        CIFAR.normalize(images.permute(0, 3, 1, 2))
    )
    loss = F.cross_entropy(logits, labels).item()
    assert curve("first/curves", "val/loss")[-1] == pytest.approx(loss, rel=1e-4)


def test_a_resumed_run_steps_with_the_settings_that_it_was_given(world, cli):
    flags = ["train", "--train", world.train, *TINY, "--epochs", 2, "--out", "run"]
    cli(*flags, "--trainer.max_steps", 1)
    changes = ["--lr", 0.5, "--momentum", 0.25, "--weight-decay", 0.125]
    assert "other settings" in cli(*flags, "--resume", *changes).err
    optimiser = torch.load("run/last.ckpt", weights_only=True)["optimizer_states"][0]
    used = optimiser["param_groups"][0]
    assert (used["momentum"], used["weight_decay"]) == (0.25, 0.125)
    assert curve("run/curves", "lr")[-1] == pytest.approx(0.05)


@pytest.mark.parametrize(("change", "steps"), [(["--batch-size", 45], 2), (["--limit", 20], 3)])
def test_other_batches_start_the_stopped_epoch_again(world, cli, change, steps):
    flags = ["train", "--train", world.train, *TINY, "--epochs", 1, "--batch-size", 8]
    cli(*flags, "--out", "run", "--trainer.max_steps", 7)
    resumed = cli(*flags, "--out", "run", "--resume", *change)
    assert "the unfinished epoch starts again" in resumed.err
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 7 + steps
    images = int(re.search(r"on (\d+) images", resumed.out)[1])
    right = curve("run/curves", "train/accuracy")[-1] * images
    assert right == pytest.approx(round(right), abs=1e-4)  # none of the earlier 56 is counted


def test_a_run_cannot_end_before_the_epoch_that_it_has_reached(world, cli, refusal):
    flags = ["train", "--train", world.train, *TINY, "--out", "run"]
    cli(*flags, "--epochs", 2)
    assert "has done 2 epochs" in refusal(*flags, "--resume", "--epochs", 1)


def test_fine_tuning_keeps_the_backbone_and_renews_the_head(world, cli):
    images, labels = colour_images(8, 0)
    write_folder(Path("pets"), images, labels % 2, ["cat", "dog"])
    flags = ["--train", "pets", "--ckpt", world.ckpt, "--lr", 0, "--trainer.max_epochs", 1]
    cli("train", *flags, "--out", "run")
    before, after = weights(world.folder), weights("run")
    assert torch.equal(after["features.stem.weight"], before["features.stem.weight"])
    assert load_classifier(Path("run/weights.ckpt")).spec.classes == ("cat", "dog")
    first = Path("run/last.ckpt").read_bytes()
    assert "Moved the earlier run" in cli("train", *flags, "--out", "run").out
    assert Path("run/earlier/1/last.ckpt").read_bytes() == first


def test_a_library_model_trains_on_class_folders(world, cli):
    flags = ["--arch", "timm:test_resnet", "--transform.size", 32, "--epochs", 1, "--limit", 20]
    cli("train", "--train", world.train, *flags, "--out", "run")
    spec = load_classifier(Path("run/weights.ckpt")).spec
    assert (spec.arch, spec.transform.size) == ("timm:test_resnet", 32)


def test_training_mistakes(world, refusal):
    assert "no class labels" in refusal("train", "--train", world.folder / "noise")
    assert "6n + 4" in refusal("train", "--train", world.train, *TINY, "--depth", 11)
    assert "Did you mean 'densenet'" in refusal(
        "train", "--train", world.train, "--arch", "densnet"
    )
    assert "In trainer, precision takes" in refusal(
        "train", "--train", world.train, *TINY, "--trainer.precision", 3
    )
    assert "not finite" in refusal(
        "train", "--train", world.train, *TINY, "--lr", 1e30, "--batch-size", 9
    )
