"""From a folder of images to a guard, in three commands."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import protomask
from protomask.data.sources import Sources
from protomask.data.splits.holding_out import hold_out
from protomask.jobs.finetune import DETECTOR
from protomask.models.loading.checkpoints import load_classifier
from protomask.models.new_head import fit_head
from tests.helpers import colour_images, read_csv, stripes, write_folder

RUN = ["--ckpt", "run/weights.ckpt"]


@pytest.fixture
def finetune(world):
    """Uneven classes of other names than the backbone's, and a fourth to keep unknown."""
    images, labels = colour_images(180, 4)
    kept = (labels > 0) | (np.arange(180) < 45)
    write_folder(Path("pets"), images[kept], labels[kept], ["zebra", "cat", "dog"])
    write_folder(Path("pets/wolf"), stripes(12, 0))
    flags = ["--train", "pets", "--ckpt", world.ckpt, "--unknown", "Wolf", "--out", "run"]
    return ["train", "--config", "finetune", *flags]


def test_three_commands_and_one_pass(finetune, world, cli):
    printed = cli(*finetune)
    assert printed.err == "" and "zebra          12         3   100.0 %" in printed.out
    before, after = (load_classifier(ckpt) for ckpt in (world.ckpt, RUN[1]))
    assert after.spec.classes == ("cat", "dog", "zebra")
    torch.testing.assert_close(
        after.model.features.state_dict(), before.model.features.state_dict()
    )
    parts = after.split.parts
    assert set(parts["train"].checksums).isdisjoint(parts["held_out"].checksums)

    assert "Features: 12 extracted" in cli("evaluate", *RUN, "--out", "out").out
    rows = {(row["detector"], row["ood_set"]): row for row in read_csv("out/results.csv")}
    assert float(rows[DETECTOR, "unknown"]["auroc"]) > 95 and (DETECTOR, "average_near") in rows
    printed = cli("calibrate", *RUN)
    assert "from 27 images" in printed.out and printed.err == ""
    assert protomask.load("run/weights.guard").detector == DETECTOR
    cli("calibrate", *RUN, "--detector", "himplos")
    assert protomask.load("run/weights.guard").detector == "himplos"


def test_changed_and_moved_files_are_noticed(finetune, cli, refusal):
    cli(*finetune)
    name = load_classifier(RUN[1]).split.reopen("held_out", Sources()).name(0)
    Image.fromarray(stripes(1, 9)[0]).save(Path("pets", name))
    shutil.copy(Path("pets", name), "pets/cat/new.png")
    printed = cli("calibrate", *RUN)
    assert "1 of the held-out images have changed" in printed.err and "1 images in" in printed.err
    Path("pets").rename("moved")
    assert "--train" in refusal("calibrate", *RUN)
    printed = cli("calibrate", *RUN, "--train", "moved")
    assert "from 26 images" in printed.out and "also used for fitting" not in printed.err


def test_unfreezing_is_kept_only_if_it_helps(finetune, world, cli):
    printed = cli(*finetune, "--unfreeze", "--epochs", 1, "--lr", 0.05).out
    assert "Epoch 0" in printed and "Kept the pretrained features" in printed
    before, after = (load_classifier(ckpt).model.features for ckpt in (world.ckpt, RUN[1]))
    torch.testing.assert_close(after.state_dict(), before.state_dict(), rtol=0, atol=0)


def test_a_root_of_splits_is_used_as_what_it_is(world, cli):
    for seed, (split, count) in enumerate({"train": 30, "val": 21, "test": 12}.items()):
        write_folder(Path("root", split), *colour_images(count, seed))
    cli("train", "--config", "finetune", "--train", "root", "--ckpt", world.ckpt, "--out", "run")
    for flags in (RUN, ["--ckpt", world.ckpt, "--train", "root"]):
        assert "from 21 images" in cli("calibrate", *flags, "--out", "a.guard").out
    assert "outliers are made" in cli("evaluate", *RUN, "--detectors", "knn", "--out", "out").err
    run = json.loads(Path("out/run.json").read_text())
    assert (run["train"]["images"], run["sets"]["id"]["images"]) == (30, 12)


def test_an_unknown_class_among_numbered_ones_shifts_no_label(world, cli):
    images, labels = colour_images(60, 4)
    np.savez("set.npz", images=images, labels=labels)
    flags = ["--train", "set.npz", "--ckpt", world.ckpt, "--unknown", 1, "--out", "run"]
    cli("train", "--config", "finetune", *flags)
    cli("evaluate", *RUN, "--detectors", "knn", "--out", "out")
    assert load_classifier(RUN[1]).spec.classes == ("0", "2")
    assert float(read_csv("out/results.csv")[0]["id_accuracy"]) == 100


def test_the_users_own_backbone_gets_a_new_head(finetune, cli):
    Path("nets.py").write_text(
        "from tests.helpers import small_cnn\ndef build():\n    return small_cnn(classes=7)"
    )
    from tests.helpers import small_cnn

    torch.save(small_cnn(classes=7).state_dict(), "seven.pt")
    cli(*finetune, "--ckpt", "seven.pt", "--arch", "nets.py:build")
    cli("calibrate", *RUN, "--arch", "nets.py:build")
    flags = ["--guard", "run/weights.guard", "--arch", "nets.py:build"]
    assert cli("predict", "pets/cat", *flags).out.count(" cat ") > 55


@pytest.mark.parametrize("seed", range(3))
def test_copies_of_a_picture_stay_on_one_side(seed):
    images, labels = colour_images(30, 0)
    for number, (image, label) in enumerate(zip(images, labels, strict=True)):
        (folder := Path("set", str(label))).mkdir(parents=True, exist_ok=True)
        picture = Image.fromarray(image[:6, :6]).resize((96, 96), Image.Resampling.BILINEAR)
        picture.save(folder / f"{number}_a.png")
        picture.resize((72, 72)).save(folder / f"{number}_b.jpg", quality=95, subsampling=0)
    train, held_out = hold_out(Sources().open("set"), 0.2, seed)
    pictures = [{name.partition("_")[0] for name in part.items} for part in (train, held_out)]
    assert pictures[0].isdisjoint(pictures[1])
    assert len(set(held_out.labels)) == 3 and len(held_out) < len(train)


def test_a_rare_class_counts_as_much_as_a_common_one():
    random = torch.Generator().manual_seed(0)
    labels = (torch.arange(2100) >= 2000).long()
    weight, bias = fit_head(torch.randn(2100, 1, generator=random) + 2 * labels[:, None], labels)
    assert float(-bias[1] / weight[1, 0]) == pytest.approx(1, abs=0.15)  # midway between the means


def test_mistakes_are_named(finetune, refusal):
    assert "Did you mean 'wolf'" in refusal(*finetune, "--unknown", "wolve")
    assert "at least two classes" in refusal(*finetune, "--unknown", "cat", "dog")
    flags = ["--config", "finetune", "--train", "pets", "--arch", "timm:resnet18"]
    assert "--ckpt or --weights" in refusal("train", *flags)
