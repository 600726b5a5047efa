"""The committed models and guards do what their card says."""

import json

import numpy as np
import pytest
import torch
from PIL import Image

import protomask
from protomask.data.sources import Sources
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import ROOT, stripes

SHORT = ROOT / "checkpoints/cifar10_densenet40"
FULL = ROOT / "checkpoints/cifar10_densenet40_100epochs"
DEFAULT = ROOT / "checkpoints/cifar10_densenet40_100epochs_consensus"


@pytest.mark.parametrize("file", [DEFAULT, SHORT, FULL])
def test_predict_answers_with_the_model_of_the_checkpoint(cli, file):
    model, flags = (FULL, []) if file == DEFAULT else (file, ["--guard", f"{file}.guard"])
    Image.fromarray(stripes(1, 0)[0]).save("photo.jpg")
    row = json.loads(cli("predict", "--json", "photo.jpg", *flags).out)
    network = load_classifier(model.with_suffix(".ckpt")).model
    guard = protomask.load(f"{file}.guard", network)  # refuses any other weights
    verdict = guard(["photo.jpg"])
    assert row["is_ood"] and row["class"] == guard.classes[verdict.label]
    assert row["score"] == pytest.approx(verdict.score.item(), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "accuracy"), [(SHORT, 0.8778), (FULL, 0.9152), (DEFAULT, 0.9152)]
)
def test_accuracy_and_acceptance_on_cifar10(shared, model, accuracy):
    guard = protomask.load(model.with_suffix(".guard"))
    images = Sources(shared.root, download=False).open("cifar10")
    batches = images.load(guard.transform).split(20)
    label, _, _, is_ood = map(torch.cat, zip(*map(guard, batches), strict=True))
    assert np.mean(label.numpy() == images.labels) == pytest.approx(accuracy, abs=3e-4)
    assert 0.04 < is_ood.float().mean() < 0.06


@pytest.mark.slow
def test_the_model_that_was_fine_tuned_against_outliers(shared):
    results = protomask.evaluate(
        ROOT / "checkpoints/cifar10_densenet40_outliers.ckpt",
        ood=["textures", "places365"],
        detectors="energy",
        data_root=shared.root,
        bootstrap=0,
    )
    assert results.accuracy == pytest.approx(0.9060, abs=3e-4)
    assert results["energy", "average"].fpr95 == pytest.approx((0.0700 + 0.1845) / 2, abs=2e-3)
