import base64
import io
import json
import re
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset
from torchvision.datasets import ImageFolder

import protomask
from protomask import InputError
from protomask.data.preprocessing.transform import CIFAR
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import (
    CLASSES,
    colour_images,
    figures_in,
    finish,
    float_batches,
    small_cnn,
    stripes,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings("ignore:The accuracy on the ID images")
TRAIN, KNOWN, NOVEL = (float_batches(count, seed) for seed, count in enumerate((48, 30, 20)))
PIXELS = torch.from_numpy(colour_images(12, 0)[0]).permute(0, 3, 1, 2)
LABELS = torch.arange(12) % 3
PIXELS, LABELS = PIXELS[LABELS.argsort(stable=True)], LABELS.sort().values  # as folders list them


class Items(IterableDataset):
    def __iter__(self):
        return ({"image": x, "label": int(y)} for x, y in zip(PIXELS, LABELS, strict=True))


def folder():
    return write_folder(Path("svhn"), PIXELS.permute(0, 2, 3, 1).numpy(), LABELS)


def npz():
    np.savez("set.npz", images=PIXELS, labels=LABELS)
    return "set.npz"


FORMS = {
    "text": lambda: f"./{folder()}",
    "path that is also a catalogue name": folder,
    "npz": npz,
    "tensor dataset": lambda: TensorDataset(PIXELS, LABELS),
    "dataset of images": lambda: ImageFolder(folder()),
    "iterable dataset": Items,
    "loader": lambda: DataLoader(TensorDataset(CIFAR.normalize(PIXELS), LABELS), 5),
    "generator": lambda: zip(PIXELS.split(7), LABELS.split(7), strict=True),
}


def test_it_gives_what_the_command_gives(world, cli):
    near = world.folder / "noise"
    flags = ["--ood", world.folder / "stripes.npz", "--near-ood", near, "--bootstrap", 50]
    cli("evaluate", *world.model, *flags, "--detectors", "all", "odin", "--out", "command")
    results = protomask.evaluate(
        load_classifier(world.ckpt).model,
        world.train,
        world.folder / "id.npz",
        ood=[world.folder / "stripes.npz"],
        near_ood={"noise": str(near)},
        detectors=["all", "odin"],
        transform=CIFAR,
        bootstrap=50,
        out="python",
    )
    assert figures_in("python/results.csv") == figures_in("command/results.csv")

    def files(out):
        found = Path(out).rglob("*")
        return {path.relative_to(out) for path in found if "tfevents" not in path.name}

    assert files("python") == files("command")
    known, novel = results.scores["himplos"]["id"], results.scores["himplos"]["noise"]
    np.testing.assert_array_equal(known, np.load("command/scores/himplos/id.npy"))
    expected = roc_auc_score([1] * 45 + [0] * 17, np.r_[known, novel])
    assert results["himplos", "noise"].auroc == pytest.approx(expected)
    assert astuple(results["himplos", "average_near"]) == astuple(results["himplos", "noise"])
    assert re.search(rf"HIMPLoS .* / {100 * expected:.2f}", str(results))
    assert f"{100 * expected:.2f}" in results._repr_html_() and "<table" in results._repr_html_()
    with pytest.raises(InputError, match=r"Did you mean .*'noise'"):
        results["himplos", "nosie"]


@pytest.mark.filterwarnings("ignore:.*overlaps")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_set_gives_the_same_scores(form):
    model, make = small_cnn(), FORMS[form]
    expected = protomask.fit(model, [(PIXELS, LABELS)], "himplos", transform=CIFAR).score(PIXELS)
    guard = protomask.fit(model, make(), "himplos", transform=CIFAR)
    np.testing.assert_allclose(guard.score(PIXELS), expected, rtol=1e-5)
    guard = protomask.fit(model, colour_images(12, 9)[0], "energy", transform=CIFAR)
    guard.calibrate(make(), tpr=0.9)
    assert guard.threshold == pytest.approx(guard.score(PIXELS).min().item(), rel=1e-5)
    ood = {"same": make(), "tensor": PIXELS, "array": PIXELS.numpy()}
    with pytest.raises(InputError, match="overlaps the training set: 12 of its 12"):
        protomask.evaluate(model, make(), make(), {"same": make()}, transform=CIFAR)
    results = protomask.evaluate(model, None, make(), ood, detectors="energy", transform=CIFAR)
    expected = model(CIFAR.normalize(PIXELS)).logsumexp(dim=1).detach()
    for scores in results.scores["energy"].values():
        np.testing.assert_allclose(scores, expected, rtol=1e-5)
    right = model(CIFAR.normalize(PIXELS)).argmax(dim=1) == LABELS
    assert results.accuracy == pytest.approx(right.float().mean().item())


def test_class_folders_name_a_guards_classes():
    assert protomask.fit(small_cnn(), folder(), transform=CIFAR).classes == CLASSES


def test_nothing_is_written_and_the_model_is_left_alone():
    model = small_cnn().train()
    state = torch.get_rng_state()
    protomask.evaluate(model, TRAIN, KNOWN, {"odd": NOVEL})
    assert list(Path().iterdir()) == [] and torch.equal(torch.get_rng_state(), state)
    assert all(module.training for module in model.modules())
    torch.testing.assert_close(model.state_dict(), small_cnn().state_dict(), rtol=0, atol=0)


def test_the_cache_tells_two_forwards_of_the_same_layers_apart():
    seen = []

    class Scaled(nn.Module):
        def __init__(self, factor):
            super().__init__()
            self.net, self.factor = small_cnn(), factor

        def forward(self, images):
            seen.append(images.shape[0] if isinstance(images, torch.Tensor) else 0)
            return self.net(images * self.factor)

    def scores(factor, **options):
        seen.clear()
        sets = TRAIN, KNOWN, {"odd": NOVEL}
        results = protomask.evaluate(Scaled(factor), *sets, detectors="knn", **options)
        return results.scores["knn"]["odd"]

    for factor in (1, 2):
        np.testing.assert_array_equal(scores(factor, cache_dir="cache"), scores(factor))
    scores(1, cache_dir="cache")
    assert sum(seen) < 10  # the probes alone


def test_the_report_shows_a_loaders_worst_images():
    novel = torch.from_numpy(stripes(40, 0)).permute(0, 3, 1, 2)
    sets = [(PIXELS, LABELS)], PIXELS.flip(3), {"grey": iter(novel.split(7))}
    results = protomask.evaluate(small_cnn(), *sets, detectors="msp", transform=CIFAR, out="out")
    page, worst = Path("out/report.html").read_text(), results.scores["msp"]["grey"].argmax()
    address = re.search(rf'src="([^"]+)" alt="#{worst}, as', page.partition("grey, wrongly")[2])[1]
    shown = Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))).resize((32, 32), 0)
    assert np.abs(np.asarray(shown, int) - stripes(40, 0)[worst]).mean() < 2
    assert json.loads(Path("out/run.json").read_text())["sets"]["grey"]["images"] == 40


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ood": None}, "no OOD set"),
        ({"ood": NOVEL}, "a name"),
        ({"ood": {"id": NOVEL}}, "'id' is taken"),
        ({"ood": {"odd": []}}, "'odd'.* is empty"),
        ({"ood": {"odd": 3}}, "not a int"),
        ({"train": None}, "train="),
        ({"detectors": []}, "empty"),
        ({"classes": ["a"]}, "3 classes, but 1 are named"),
        ({"limit": 5}, "Give its Dataset"),
        ({"bootstrap": -1}, "at least 0"),
        ({"precision": "half"}, "Unknown precision"),
    ],
)
def test_mistakes_are_named(changes, message):
    arguments = {"train": TRAIN, "id": KNOWN, "ood": {"odd": NOVEL}} | changes
    with pytest.raises(InputError, match=message):
        protomask.evaluate(small_cnn(), **arguments)


@pytest.mark.slow
def test_lightning_is_not_imported():
    code = """
import sys, protomask
from tests.helpers import float_batches, small_cnn
sets = [float_batches(9, seed) for seed in range(3)]
print(protomask.evaluate(small_cnn(), *sets[:2], {"odd": sets[2]}, out="out"))
assert not {"lightning", "pytorch_lightning", "datamodules"} & set(sys.modules)
"""
    assert "HIMPLoS" in finish("-c", code)


def test_features_cached_without_extras_are_extracted_again_for_a_detector_that_needs_them():
    sets = [float_batches(count, count, side=72) for count in (12, 9, 6)]

    def scores(detector, **options):
        results = protomask.evaluate(
            small_cnn(), *sets[:2], {"odd": sets[2]}, detectors=detector, **options
        )
        return results.scores[detector]["odd"]

    scores("knn", cache_dir="cache")
    np.testing.assert_allclose(scores("fusion", cache_dir="cache"), scores("fusion"), atol=1e-3)
