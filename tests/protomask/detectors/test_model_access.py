"""Detectors that run the model themselves, or train something of their own."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchvision
from lightning import Trainer
from pytorch_ood.detector import RankFeat
from torch import nn
from torch.utils.data import DataLoader

import protomask
from lightning_modules import OODModule
from tests.helpers import float_batches, lively, small_cnn

TRAIN, KNOWN = float_batches(48, 0), float_batches(20, 1)
NOVEL = float_batches(9, 2)[0][0]
LOADERS = {"id": DataLoader(KNOWN, None), "novel": DataLoader(NOVEL, 4)}


def scores_of(model, detector, novel=NOVEL, known=KNOWN, **options):
    results = protomask.evaluate(
        model, TRAIN, known, {"novel": novel}, detectors=detector, bootstrap=0, **options
    )
    return results.scores[detector]["novel"]


@pytest.mark.parametrize("cache_dir", [None, "cache"])
def test_rankfeat_agrees_with_pytorch_ood(cache_dir):
    model = small_cnn()
    expected = -RankFeat(model[:7], model[7:]).predict(NOVEL)
    for _ in range(2):
        found = scores_of(model, "rankfeat", cache_dir=cache_dir)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_rankfeat_finds_the_last_block_of_a_resnet():
    model = lively(torchvision.models.resnet18(num_classes=3))
    *blocks, pool, head = model.children()
    images = float_batches(4, 3, side=64)[0][0]
    peer = RankFeat(nn.Sequential(*blocks), nn.Sequential(pool, nn.Flatten(), head))
    guard = protomask.fit(model, float_batches(3, 4, side=64), "rankfeat")
    np.testing.assert_allclose(guard.score(images), -peer.predict(images), rtol=1e-4, atol=1e-5)


def test_rankfeat_refuses_a_model_without_a_feature_map():
    model = nn.Sequential(nn.Flatten(), nn.Linear(192, 8), nn.ReLU(), nn.Linear(8, 3))
    with pytest.raises(protomask.InputError, match="needs a last feature map"):
        scores_of(model, "rankfeat")


def test_a_plugin_can_be_odin(world):
    @protomask.register("my_odin")
    class MyOdin(protomask.Detector):
        needs = ()

        def score_images(self, images, features, model):
            def loss(features):
                logits = features.logits.double() / 1000
                return F.cross_entropy(logits, logits.argmax(dim=1), reduction="sum")

            step = model.step_in_pixels(0.004 * model.gradient(images, loss).sign())
            return (model(images - step).logits.double() / 1000).softmax(dim=1).amax(dim=1)

    sets = world.train, world.folder / "id.npz", [world.folder / "stripes.npz"]
    results = protomask.evaluate(world.ckpt, *sets, detectors=["odin", "my_odin"], bootstrap=0)
    np.testing.assert_allclose(results.scores["my_odin"]["id"], results.scores["odin"]["id"], 1e-6)


def test_a_plugin_differentiates_the_module_itself_and_cannot_change_the_images():
    @protomask.register("steepness")
    class Steepness(protomask.Detector):
        needs = ()

        def score_images(self, images, features, model):
            copy = images.clone().requires_grad_()
            images.zero_()
            (gradient,) = torch.autograd.grad(model.module(copy).amax(dim=1).sum(), copy)
            return gradient.flatten(1).norm(dim=1)

    model, images = small_cnn(), NOVEL.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(model(images).amax(dim=1).sum(), images)
    expected_rankfeat = scores_of(model, "rankfeat")

    module = OODModule(model.train(), TRAIN, ["steepness", "rankfeat"])
    Trainer(logger=False).test(module, LOADERS, verbose=False)
    found = module.results.scores
    np.testing.assert_allclose(found["steepness"]["novel"], gradient.flatten(1).norm(dim=1), 1e-4)
    np.testing.assert_allclose(found["rankfeat"]["novel"], expected_rankfeat, 1e-4)


def test_hooks_and_losses_see_all_of_a_plugins_images_on_any_path(monkeypatch):
    monkeypatch.setattr("protomask.models.fast.tuned.COPY_FROM_FLOPS", 0)

    @protomask.register("hooked")
    class Hooked(protomask.Detector):
        needs = ()

        def score_images(self, images, features, model):
            seen, labels = [], features.logits.argmax(dim=1)
            with model.module[0].register_forward_hook(lambda *call: seen.append(call[2])):
                model(images)
            gradient = model.gradient(
                images, lambda f: F.nll_loss(f.logits, labels, reduction="sum")
            )
            return seen[0].mean(dim=(1, 2, 3)) + gradient.sum(dim=(1, 2, 3))

    model, images = small_cnn(), float_batches(70, 3, size=70, side=32)[0][0].requires_grad_()
    (gradient,) = torch.autograd.grad(-model(images).amax(dim=1).sum(), images)
    expected = model[0](images).mean(dim=(1, 2, 3)) + gradient.sum(dim=(1, 2, 3))
    known = float_batches(9, 4, side=32)
    found = scores_of(model, "hooked", images.detach(), known)
    np.testing.assert_allclose(found, expected.detach(), rtol=1e-4, atol=1e-5)


def test_the_seed_decides_a_plugins_random_numbers():
    @protomask.register("drawn")
    class Drawn(protomask.Detector):
        needs = ()

        def __init__(self):
            super().__init__()
            self.first = float(torch.rand(1))

        def fit(self, statistics):
            self.second = np.random.rand() + float(torch.rand(1))

        def forward(self, features):
            return features.logits[:, 0] * self.first + self.second

    model, state = small_cnn(), torch.get_rng_state()
    first, again, other = (scores_of(model, "drawn", seed=seed) for seed in (0, 0, 1))
    assert first.tolist() == again.tolist() != other.tolist()
    assert torch.equal(state, torch.get_rng_state())


def trained_probe(features, labels):
    weight = torch.zeros(3, features.shape[1], requires_grad=True)
    optimizer = torch.optim.SGD([weight], lr=0.1)
    for _ in range(5):
        optimizer.zero_grad()
        F.cross_entropy(features @ weight.T, labels).backward()
        optimizer.step()
    return weight


@pytest.mark.parametrize("under_trainer", [False, True])
def test_a_plugin_trains_a_probe_as_it_is_fitted(under_trainer):
    @protomask.register("probe")
    class Probe(protomask.Detector):
        needs = frozenset({"sample"})

        def fit(self, statistics):
            self.keep(weight=trained_probe(statistics.sample.pooled, statistics.sample_labels))

        def forward(self, features):
            return (features.pooled @ self.weight.T).amax(dim=1)

    model = small_cnn()
    images, labels = map(torch.cat, zip(*TRAIN, strict=True))
    weight = trained_probe(model[:-1](images).detach(), labels)
    expected = (model[:-1](NOVEL) @ weight.T).amax(dim=1).detach()
    if under_trainer:
        module = OODModule(model, TRAIN, "probe")
        Trainer(logger=False).test(module, LOADERS, verbose=False)
        found = module.results.scores["probe"]["novel"]
    else:
        found = scores_of(model, "probe")
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
    assert all(parameter.grad is None for parameter in model.parameters())


class TextHead(nn.Module):
    """A cosine head as people write it for CLIP. Its matrix is held in one of several ways."""

    def __init__(self, held, is_normalised):
        super().__init__()
        self.encoder = small_cnn()[:-1]
        text = torch.randn(3, 24, generator=torch.Generator().manual_seed(1))
        text = F.normalize(text) if is_normalised else text
        if held == "buffer":
            self.register_buffer("text", text)
        elif held == "parameter":
            self.text = nn.Parameter(text)
        elif held == "attribute":
            self.text = text
        self.get_text = lambda: text

    def forward(self, images):
        return 100 * F.normalize(self.encoder(images)) @ self.get_text().T


@pytest.mark.parametrize("is_normalised", [True, False])
@pytest.mark.parametrize("held", ["buffer", "parameter", "attribute", "closure"])
def test_a_head_in_the_models_own_code_gives_its_logits(held, is_normalised):
    model = TextHead(held, is_normalised).eval()
    expected = model(NOVEL).logsumexp(dim=1).detach()
    unlabelled = [images for images, _ in KNOWN]
    np.testing.assert_allclose(scores_of(model, "energy", known=unlabelled), expected, 1e-4, 1e-4)


@pytest.mark.parametrize("held", ["attribute", "closure"])
def test_the_default_detectors_that_suit_such_a_head_run(held):
    unlabelled = [images for images, _ in KNOWN]
    results = protomask.evaluate(TextHead(held, False).eval(), TRAIN, unlabelled, {"x": NOVEL})
    assert {"msp", "energy"} <= set(results.scores) and "Energy" in results.text()
    assert ("himplos" in results.scores) == (held == "attribute")


def test_a_model_without_a_head_is_still_refused():
    class Headless(TextHead):
        def forward(self, images):
            return 2 * self.encoder(images)

    with pytest.raises(protomask.InputError, match="No layer gives"):
        scores_of(Headless("closure", True), "energy")
