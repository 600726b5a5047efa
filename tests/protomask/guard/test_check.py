"""A saved guard is tested at its own threshold, alone and against another."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest
from sklearn.metrics import roc_auc_score
from torch.utils.data import Subset
from torchvision.datasets import ImageFolder

import protomask
from protomask.guard.estimates import paired_difference
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import CLASSES, colour_images, stripes, write_folder

IMAGES, LABELS = colour_images(120, 7)
DULL = colour_images(60, 8)[0] // 8 * 7
FLAGS = ["check", "--id", "new", "--ood", "dull.npz"]


@pytest.fixture
def guard(world):
    write_folder(Path("new"), IMAGES, LABELS)
    np.savez("dull.npz", images=DULL)
    guard = protomask.fit(world.ckpt, world.train).calibrate(colour_images(100, 5)[0], tpr=0.9)
    guard.save("a.guard", weights=True)
    return guard


def test_the_figures_are_those_of_the_guards_own_verdicts(guard, cli):
    check, known, novel = guard.check("new", ["dull.npz"]), guard(IMAGES), guard(DULL)
    accepted = ~known.is_ood.numpy()
    for key, flags in {
        ("accepted", "id"): accepted,
        ("accepted_by_class", "red"): accepted[LABELS == 2],
        ("accuracy", "id"): known.label.numpy() == LABELS,
        ("caught", "dull"): novel.is_ood.numpy(),
    }.items():
        interval = binomtest(int(flags.sum()), len(flags)).proportion_ci()
        assert check[key] == pytest.approx((flags.mean(), *interval, len(flags)))
    value, low, high, _ = check["auroc", "dull"]
    assert low < value < high and value == pytest.approx(
        roc_auc_score([1] * 120 + [0] * 60, np.r_[known.score, novel.score]), abs=1e-3
    )
    printed = cli(*FLAGS, "--guard", "a.guard", "--report", "page.html")
    assert str(check["caught", "dull"]) in printed.out and printed.err == ""
    page = Path("page.html").read_text()
    mistakes = [min(int(flags.sum()), 12) for flags in (known.is_ood, ~novel.is_ood)]
    assert page.count("<figure>") == sum(mistakes) and all(name in page for name in CLASSES)


def test_images_that_either_guard_has_seen_are_left_out(guard, world):
    shutil.copytree(world.train, "new", dirs_exist_ok=True)  # over 90 of the 120
    write_folder(Path("new/red/calibrated"), colour_images(100, 5)[0][2:12:3])
    check = protomask.load("a.guard").check("new")
    assert check["accepted", "id"].images == 30 and "Left out 94 images" in str(check)
    other = protomask.fit(world.ckpt, [(IMAGES[:99], LABELS[:99])]).calibrate(
        colour_images(30, 6)[0]
    )
    assert guard.check("new", against=other)["accepted", "id"].images == 21
    with pytest.raises(protomask.InputError, match="only images that a guard was fitted"):
        guard.check(world.train)


def test_against_says_better_worse_or_neither(guard, world, cli):
    @protomask.register("blind")
    class Blind(protomask.Detector):
        def forward(self, features):
            return (1e4 * features.pooled.sum(dim=1)).frac()

    blind = protomask.fit(world.ckpt, world.train, "blind").calibrate(colour_images(100, 5)[0], 0.9)
    blind.save("blind.guard", weights=True)
    far = {"far": stripes(40, 0)}
    better, alone = guard.check("new", far, against="blind.guard"), blind.check("new", far)
    gap = better["caught", "far"].value - alone["caught", "far"].value
    assert better.verdict == "better" and better.differences[
        "caught", "far"
    ].value == pytest.approx(gap)
    assert blind.check("new", far, against=guard).verdict == "worse"
    assert "not shown to differ" in cli(*FLAGS, "--guard", "a.guard", "--against", "a.guard").out

    strict = protomask.load("a.guard").calibrate(colour_images(100, 5)[0], tpr=0.4)
    assert "worse in: known images accepted" in str(strict.check("new", far, against=guard))


def test_floors_set_the_exit_status(guard, cli, refusal):
    flags = [*FLAGS, "--guard", "a.guard", "--min-accepted"]
    cli(*flags, 0.7, "--min-accuracy", 0.9, "--min-auroc", 0.1)
    assert "Failed: known images accepted is" in cli(*flags, 1, status=1).out
    assert "must be a fraction" in refusal(*flags, 90)
    without_ood = refusal(*FLAGS[:3], "--guard", "a.guard", "--min-caught", 0.5)
    assert "--min-caught cannot be checked" in without_ood


def test_groups_count_once_and_a_strange_class_is_refused(guard):
    assert guard.check("new", groups=r"(\d\d)\d")["accepted", "id"].images == 12
    write_folder(Path("new/wolf"), stripes(3, 0))
    with pytest.raises(protomask.InputError, match="has 4"):
        guard.check("new")


def test_the_paired_interval_covers_the_true_difference():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        cells = random.choice(4, 80, p=[0.2, 0.15, 0.05, 0.6])
        _, low, high, _ = paired_difference(cells % 2 == 1, cells > 1)
        covered += low <= 0.1 <= high
    assert 0.93 < covered / 400 < 0.99


def test_an_image_folder_that_lacks_a_class_is_not_read_by_its_numbers(world):
    network = load_classifier(world.ckpt)
    train = ImageFolder(world.train)
    guard = protomask.fit(network.model, train, "energy", transform=network.spec.transform)
    assert guard.classes == ("blue", "green", "red")
    guard.calibrate(colour_images(30, 7)[0])

    some = write_folder(Path("some"), *colour_images(30, 8))
    shutil.rmtree(some / "blue")
    accuracy = guard.check(some)["accuracy", "id"].value
    for source in (ImageFolder(some), Subset(ImageFolder(some), range(10))):
        with pytest.raises(protomask.InputError, match="'green' has the label 0"):
            guard.check(source)
    with pytest.raises(protomask.InputError, match="'green' has the label 0"):
        protomask.evaluate(world.ckpt, world.train, ImageFolder(some), [world.folder / "noise"])
    renumbered = ImageFolder(some, target_transform=lambda label: label + 1)
    assert guard.check(renumbered)["accuracy", "id"].value == accuracy > 0.5
