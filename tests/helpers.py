"""Small data and models that many tests share."""

import csv
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from protomask.data.preprocessing.transform import CIFAR
from protomask.detectors import registry
from protomask.detectors.fitting.statistics import KINDS, Statistics
from protomask.models.extraction.features import Features
from protomask.models.extraction.heads import Head

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
NORMALISED = ["--transform.mean", list(CIFAR.mean), "--transform.std", list(CIFAR.std)]
CLASSES = ("blue", "green", "red")


def colour_images(count, seed):
    """Noisy images whose class is their strongest colour."""
    random = np.random.default_rng(seed)
    labels = np.arange(count) % 3
    images = random.integers(0, 120, (count, 32, 32, 3))
    images[np.arange(count), :, :, 2 - labels] += random.integers(60, 130, (count, 1, 1))
    return images.astype(np.uint8), labels


def stripes(count, seed):
    """Grey stripes, which have no colour class."""
    rows = np.random.default_rng(seed).integers(0, 256, (count, 32, 1, 1), dtype=np.uint8)
    return np.tile(rows, (1, 1, 32, 3))


def write_folder(folder, images, labels=None, classes=CLASSES):
    for number, image in enumerate(images):
        place = folder if labels is None else folder / classes[labels[number]]
        place.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(place / f"{number:03}.png")
    return folder


def write_fixture_inputs():
    for name, count, seed in (("train", 30, 0), ("id", 21, 1)):
        images, labels = colour_images(count, seed)
        np.savez(f"{name}.npz", images=images, labels=labels, classes=CLASSES)
    np.savez("stripes.npz", images=stripes(5, 2))


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def figures_in(path):
    """The rows of a results.csv, without the seconds, which no two runs share."""
    return [row | {"seconds": None} for row in read_csv(path)]


def replaced(flags, *others):
    """With the `others` in place of any that name the same one set."""
    flags = list(flags)
    for flag in (f for f in ("--train", "--id", "--val") if f in flags and f in others):
        del flags[flags.index(flag) : flags.index(flag) + 2]
    return [*flags, *others]


def lively(model, seed=0):
    """Untrained BatchNorm is nearly the identity, and would hide mistakes in folding it."""
    random = torch.Generator().manual_seed(seed)
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.running_mean.normal_(0, 0.1, generator=random)
            module.running_var.uniform_(0.7, 1.5, generator=random)
            module.weight.data.uniform_(0.5, 1.2, generator=random)[::5] *= -1
            module.bias.data.uniform_(0, 0.3, generator=random)
    return model.eval()


def small_cnn(seed=0, classes=3, bias=True):
    torch.manual_seed(seed)
    return lively(
        nn.Sequential(
            nn.Conv2d(3, 6, 3, padding=1),
            nn.BatchNorm2d(6),
            nn.ReLU(inplace=True),
            nn.AvgPool2d(2),
            nn.Conv2d(6, 24, 3, padding=1),
            nn.BatchNorm2d(24),
            nn.ReLU(inplace=True),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(24, classes, bias=bias),
        )
    )


def float_batches(count, seed, size=16, classes=3, side=8):
    random = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % classes
    images = torch.randn(count, 3, side, side, generator=random)
    images = images * (0.5 + torch.rand(count, 3, 1, 1, generator=random))
    images += torch.randn(count, 3, 1, 1, generator=random) + labels[:, None, None, None]
    return list(zip(images.split(size), labels.split(size), strict=True))


def random_features(head, count, seed):
    """Non-negative features around one centre a class, with their extras, and their labels."""
    classes, width = head.weight.shape
    random = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % classes
    pooled = (2 * head.weight[labels] + torch.randn(count, width, generator=random)).relu()
    peaks = pooled * (1 + 4 * torch.rand(count, width, generator=random))
    moments = torch.rand(count, 8, generator=random)
    return Features(pooled, head(pooled), peaks, moments), labels


def random_head(classes=5, width=40, seed=0):
    random = torch.Generator().manual_seed(seed)
    weight = torch.randn(classes, width, generator=random)
    return Head(0.3 * weight, torch.randn(classes, generator=random))


def fitted(name, head, features, labels, **settings):
    detector = registry.create(name, settings)
    detector.head = head
    statistics = Statistics(head, KINDS | {"peaks", "moments"})
    statistics.update(features, labels, 0)
    detector.fit(statistics)
    return detector


@contextmanager
def browser_page(width):
    """A page in a Chromium that can reach nothing but this machine's loopback."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("Chromium is not on the PATH")
    rules = "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[rules])
        yield browser.new_page(viewport={"width": width, "height": 800})


def start(*arguments, **options):
    """A command in a process of its own."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    environment["CUDA_VISIBLE_DEVICES"] = ""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment | options.pop("env", {}),
        text=True,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} | options,
    )


def finish(*arguments, status=0, **options):
    process = start(*arguments, **options)
    try:
        output, _ = process.communicate(timeout=1800)
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def killed_at(call, function, *arguments, **options):
    """Run a command in a process that is killed, with no clean-up, at that call of `function`."""
    module, _, name = function.partition(":")
    code = f"""
import itertools, os, signal, sys
import {module} as module
from protomask_cli.main import main

calls, original = itertools.count(1), module.{name}

def deadly(*arguments):
    if next(calls) == {call}:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*arguments)

module.{name} = deadly
main(sys.argv[1:])
"""
    finish("-c", code, *arguments, status=-signal.SIGKILL, **options)


def parts(count, seed, flawed=False):
    """Green woven parts of 48 x 96, and the masks of the red spot that each flawed one has."""
    random = np.random.default_rng(seed)
    images = random.integers(0, 60, (count, 48, 96, 3)) + np.array([20, 120, 20])
    images[:, ::4] += 40
    masks = np.zeros((count, 48, 96), bool)
    for mask in masks if flawed else ():
        top, left = random.integers(4, 36), random.integers(4, 84)
        mask[top : top + 8, left : left + 8] = True
    images[masks] = 230, 30, 30
    return images.astype(np.uint8), masks
