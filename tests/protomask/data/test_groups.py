"""Whole objects are held out, and what leaks is left out or refused."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import protomask
from protomask.data.image_set import ImageSet
from protomask.data.sources import Sources
from protomask.data.splits.earlier_rules import second_rule
from protomask.data.splits.groups import with_groups
from protomask.data.splits.holding_out import hold_out
from protomask.data.splits.leaks import alike_in_pixels, leaking
from protomask.data.splits.likeness import has_near, linked, near_pairs
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import CLASSES, FIXTURES, colour_images, write_folder

OBJECTS = 120


def shots(name):
    """Three exposures of each object, in class folders and in a table."""
    rows = ["path,label,patient_id"]
    for number, (image, label) in enumerate(zip(*colour_images(OBJECTS, 0), strict=True)):
        for shot, exposure in enumerate((0.8, 0.9, 1)):
            path = Path("set", CLASSES[label], name.format(number=number, shot=shot))
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray((image * exposure).astype(np.uint8)).save(path)
            rows.append(f"{path},{CLASSES[label]},P{number}")
    Path("set.csv").write_text("\n".join(rows))


def objects_in(names):
    return {int(Path(name).name.partition("_")[0]) for name in names}


@pytest.mark.parametrize(
    ("name", "source", "groups"),
    [
        ("{number}_{shot}.png", "set", r"/(\d+)_"),
        ("{number}_{shot}.png", "set", "similar"),
        ("{number}_{shot}.png", "set", None),
        ("{number}_{shot}.png", "set.csv", "Patient ID"),
        ("{number}_{shot}.png", "set.csv", None),
        ("{number}_jpg.rf.{shot}123456789abcdef0123456789abcdef.png", "set", None),
    ],
)
def test_whole_objects_are_held_out(name, source, groups):
    shots(name)
    train, held_out = hold_out(with_groups(Sources().open(source), groups), 0.2, 0)
    assert objects_in(train.names).isdisjoint(objects_in(held_out.names))
    assert 0.1 < len(held_out) / (3 * OBJECTS) < 0.3


def test_unnamed_shots_are_held_out_together_and_counted_once(world, cli):
    shots("{number}_{shot}.png")
    cli("train", "--config", "finetune", "--ckpt", world.ckpt, "--train", "set", "--out", "run")
    split = load_classifier("run/weights.ckpt").split
    train, held_out = (objects_in(split.reopen(n, Sources()).names) for n in ("train", "held_out"))
    printed = cli("calibrate", "--ckpt", "run/weights.ckpt")
    assert train.isdisjoint(held_out) and f"from {len(held_out)} groups" in printed.out
    assert printed.err == "" and "distribution groups" in repr(protomask.load("run/weights.guard"))


def test_calibration_on_further_shots_of_the_training_objects_is_refused(world):
    images, labels = colour_images(90, 0)
    with pytest.raises(protomask.InputError, match=r"90 of the 90 .* data leakage"):
        protomask.fit(world.ckpt, world.train).calibrate(
            write_folder(Path("a"), images[:, :, ::-1], labels)
        )


@pytest.mark.parametrize("twin", [np.fliplr, np.flipud, np.rot90, lambda image: image // 2])
def test_a_mirrored_turned_or_darker_twin_is_grouped_in_a_set_of_any_size(twin):
    images = colour_images(1500, 0)[0]
    both = torch.from_numpy(np.concatenate([images, list(map(twin, images))])).permute(0, 3, 1, 2)
    groups = linked(3000, near_pairs(both))
    assert (groups[:1500] == np.arange(1500)).all() and (
        groups[1500:] == groups[:1500]
    ).mean() > 0.99


def test_few_patients_and_their_spellings_are_grouped():
    ids = np.array(["P001", "p001", "p001 ", "007", "7", "7.0"], dtype=object)
    images = ImageSet("set", *colour_images(6, 0), columns={"patient_id": ids})
    assert list(with_groups(images).groups) == ["p001"] * 3 + ["7"] * 3


def test_too_few_objects_and_a_wrong_column_are_named(world, refusal):
    shots("{number}_{shot}.png")
    flags = [
        "calibrate",
        "--ckpt",
        world.ckpt,
        "--train",
        world.train,
        "--id",
        "set.csv",
        "--groups",
    ]
    assert "19 held-out groups, and has 3" in refusal(*flags, "label")
    assert "columns are: label, patient_id" in refusal(*flags, "patient")


def test_a_validation_folder_of_copies_is_told_of(world, cli, refusal):
    shutil.copytree(world.train, "root/train")
    images, labels = colour_images(90, 0)
    write_folder(Path("root/val"), images[::-1], labels[::-1])
    flags = ["--train", "root", "--arch", "densenet", "--depth", 10, "--epochs", 1]
    printed = cli("train", *flags)
    assert "root/val is not used. 90 of the 90" in printed.err and "val/" not in printed.out
    assert "data leakage" in refusal("train", *flags, "--val", "root/val")
    assert "data leakage" in refusal(
        "train", "--config", "finetune", *flags[:2], "--ckpt", world.ckpt
    )


def test_one_part_under_a_fixed_camera_is_held_out_without_an_alarm():
    random, labels = np.random.default_rng(0), np.arange(90) % 3
    part = np.array(Image.fromarray(colour_images(1, 0)[0][0, :6, :6]).resize((128, 128)))
    images = (part + random.normal(8, 1.5, (90, 128, 128, 3))).astype(np.uint8)
    for image, label, (top, left) in zip(
        images, labels, random.integers(10, 60, (90, 2)), strict=True
    ):
        height, width = [(0, 0), (8, 8), (1, 60)][label]
        image[top : top + height, left : left + width] = 255
    train, held_out = hold_out(Sources().open(write_folder(Path("parts"), images, labels)), 0.2, 0)
    assert np.bincount(held_out.labels) == pytest.approx([6, 6, 6], abs=3)
    assert not leaking(held_out, train, alike_in_pixels(held_out, train)).any()


@pytest.mark.parametrize("as_files", [True, False])
def test_a_picture_keeps_its_side(as_files):
    images = ImageSet("set", *colour_images(63, 0))
    if as_files:
        images = Sources().open(write_folder(Path("set"), images.items, images.labels))

    def held_out(rows):
        part = hold_out(replace(images.subset(rows), positions=None), 0.2, 0)[1]
        return set(part.checksums())

    changed = [5, 30, 62]
    rest = np.setdiff1d(range(63), changed)
    assert held_out(rest) == held_out(range(63)) - set(images.subset(changed).checksums())


def test_features_show_further_shots_but_not_mere_closeness():
    random = torch.Generator().manual_seed(0)
    train, new, noise = (3 + torch.randn(200, 64, generator=random) for _ in range(3))
    assert has_near(train + 0.2 * (noise - 3), train).all() and not has_near(new, train).any()
    assert has_near(new[:, :3], train[:, :3]).mean() < 0.2


def test_a_run_that_an_earlier_release_began_keeps_its_split(cli):
    """The names are those that release 53a8a15 held out."""
    np.savez(
        "set.npz",
        **dict(zip(("images", "labels"), colour_images(15, 0), strict=True)),
        classes=CLASSES,
    )
    Path("run").mkdir()
    shutil.copy(FIXTURES / "v1.ckpt", "run/last.ckpt")
    flags = [
        "--train",
        "set.npz",
        "--arch",
        "densenet",
        "--depth",
        10,
        "--held-out",
        0.2,
        "--out",
        "run",
    ]
    for epochs in (3, 4):
        cli("train", *flags, "--resume", "--epochs", epochs)
        held_out = load_classifier("run/weights.ckpt").split.reopen("held_out", Sources())
        assert held_out.names == ["#9", "#13", "#14"]


def test_the_split_of_a_run_that_version_0_2_began():
    """The numbers are those that release d89e009 held out. Each image has a near copy."""
    images, labels = colour_images(15, 0)
    twice = ImageSet("set", np.concatenate([images, images + 1]), np.tile(labels, 2))
    assert second_rule(twice, 0.2, 0)[1].positions.tolist() == [0, 8, 10, 15, 23, 25]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["trash", "flowers", "cifar10:train"])
def test_real_photographs_raise_no_alarm(source, shared):
    train, held_out = hold_out(with_groups(Sources(shared.root).open(source)), 0.2, 0)
    assert not leaking(held_out, train, alike_in_pixels(held_out, train)).any()
    assert len(held_out) / len(train) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize("groups", ["patient_id", r"(\d+)_\d\.png"])
def test_groups_may_be_named_for_the_held_out_pictures_alone(groups, world):
    shots("{number}_{shot}.png")
    train = write_folder(Path("train"), *colour_images(60, 7))
    guard = protomask.fit(world.ckpt, train).calibrate("set.csv", groups=groups)
    assert len(guard.calibration.scores) == OBJECTS


def test_an_object_on_both_sides_is_told_by_its_name(world):
    for seed, folder in enumerate(["train", "held_out"], 7):
        write_folder(Path(folder), *colour_images(60, seed))
        for file in list(Path(folder).rglob("*.png")):
            file.rename(file.with_stem(f"part{int(file.stem) + 45 * (seed - 7)}"))
    guard = protomask.fit(world.ckpt, "train")
    with pytest.warns(protomask.ProtomaskWarning, match="Left out 15 of the 60 .* show an object"):
        guard.calibrate("held_out", groups=r"part(\d+)")
    assert len(guard.calibration.scores) == 45


def test_a_table_without_labels_beside_class_folders_names_the_objects():
    shots("{number}_{shot}.png")
    rows = [line.split(",") for line in Path("set.csv").read_text().splitlines()[:0:-1]]
    lines = [f"{Path(path).relative_to('set')},{patient}" for path, _, patient in rows]
    Path("set/metadata.csv").write_text("\n".join(["file_name,patient_id", *lines]))
    images = with_groups(Sources().open("set"))
    assert list(images.groups) == [f"p{Path(name).name.split('_')[0]}" for name in images.names]
    assert images.classes == CLASSES


def test_learn_sets_no_threshold_on_a_validation_split_that_leaks(world, cli):
    images, labels = colour_images(90, 4)
    write_folder(Path("root/train"), images, labels)
    write_folder(Path("root/val"), (0.9 * images).astype(np.uint8), labels)
    assert "root/val are not used" in cli("learn", "root", "--ckpt", world.ckpt, "--out", "run").err
    assert protomask.load("run/model.guard").calibration.cross_fitted
