"""Whatever the head, labels and softmax are the model's own."""

import numpy as np
import onnxruntime
import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from torch import nn

import protomask
from protomask import InputError, ProtomaskWarning
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import find_layout
from tests.helpers import float_batches, lively

TRAIN, HELD_OUT = float_batches(48, 0, side=32), float_batches(20, 1, side=32)
IMAGES = float_batches(9, 2, side=32)[0][0]


class Net(nn.Module):
    """A small body with any ending: a function of the model and its last map."""

    def __init__(self, ending, **parts):
        super().__init__()
        self.body = lively(nn.Sequential(nn.Conv2d(3, 12, 3, 4), nn.BatchNorm2d(12)))
        self.ending = ending
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, images):
        return self.ending(self, self.body(images))


class Cosine(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(3, 12))

    def forward(self, features):
        return 16 * F.linear(F.normalize(features), F.normalize(self.weight))


def pool(maps):
    return F.relu(maps).mean(dim=(2, 3))


def distilled():
    return timm.create_model("deit_tiny_distilled_patch16_224", num_classes=3, img_size=32, depth=1)


LINEAR = {
    "convolution after pooling": lambda: Net(
        lambda m, x: m.fc(pool(x)[..., None, None]).flatten(1), fc=nn.Conv2d(12, 3, 1)
    ),
    "convolution before pooling": lambda: Net(
        lambda m, x: m.fc(x).mean(dim=(2, 3)), fc=nn.Conv2d(12, 3, 1)
    ),
    "two averaged": distilled,
    "cosine": lambda: Net(lambda m, x: m.fc(pool(x)), fc=Cosine()),
    "cosine in forward": lambda: Net(
        lambda m, x: F.normalize(m.flat(pool(x))) @ F.normalize(m.centres, dim=0) / 0.1,
        flat=nn.Flatten(),
        centres=nn.Parameter(torch.randn(12, 3)),
    ),
    "cosine after an embedding": lambda: Net(
        lambda m, x: 9 * F.normalize(m.embed(pool(x))) @ F.normalize(m.centres).T,
        embed=nn.Linear(12, 7),
        centres=nn.Parameter(torch.randn(3, 7)),
    ),
    "chosen outputs": lambda: Net(lambda m, x: m.fc(pool(x))[:, [4, 1, 2]], fc=nn.Linear(12, 6)),
    "temperature": lambda: Net(lambda m, x: m.fc(pool(x)) / 3, fc=nn.Linear(12, 3)),
    "squeeze": lambda: Net(
        lambda m, x: m.fc(pool(x)[..., None].squeeze()).flatten(1), fc=nn.Linear(12, 3)
    ),
}
OPAQUE = {
    "squeezenet": lambda: torchvision.models.squeezenet1_1(num_classes=3),
    "priors added": lambda: Net(
        lambda m, x: m.fc(pool(x)) + torch.tensor([0.3, -0.2, 0]), fc=nn.Linear(12, 3)
    ),
}


def made(make):
    torch.manual_seed(0)
    return make().eval()


@pytest.mark.parametrize("name", [*LINEAR, *OPAQUE])
@torch.no_grad()
def test_labels_softmax_and_energy_are_the_models(name):
    model = made((LINEAR | OPAQUE)[name])
    logits = model(IMAGES).double()
    guard = protomask.fit(model, TRAIN, "msp").calibrate(HELD_OUT)
    guard.save("a.guard")
    for verdict in (guard(IMAGES), protomask.load("a.guard", model)(IMAGES)):
        assert torch.equal(verdict.label, logits.argmax(dim=1))
        np.testing.assert_allclose(verdict.score, logits.softmax(1).amax(1), rtol=1e-5)
    assert guard(IMAGES[0]).score.item() == pytest.approx(verdict.score[0].item(), rel=1e-5)
    for _ in range(2):
        sets = TRAIN, HELD_OUT, {"odd": IMAGES}
        results = protomask.evaluate(
            model, *sets, detectors=["energy", "consensus"], cache_dir="cache"
        )
        np.testing.assert_allclose(results.scores["energy"]["odd"], logits.logsumexp(1), rtol=1e-4)


@pytest.mark.parametrize("name", LINEAR)
def test_himplos_fits_any_linear_head(name):
    model = made(LINEAR[name])
    plain = protomask.fit(model, TRAIN, p=0, clip=float("inf"), smoothing=False)
    np.testing.assert_allclose(plain.score(IMAGES), model(IMAGES).logsumexp(1).detach(), rtol=1e-5)


@pytest.mark.parametrize("make", [LINEAR["cosine"], LINEAR["two averaged"], OPAQUE["squeezenet"]])
def test_they_export(make):
    guard = protomask.fit(made(make), TRAIN, "msp").calibrate(HELD_OUT)
    guard.export("a.onnx")
    (score,) = onnxruntime.InferenceSession("a.onnx").run(["score"], {"images": IMAGES.numpy()})
    np.testing.assert_allclose(score, guard.score(IMAGES), rtol=1e-4)


def test_a_detector_that_needs_a_linear_head_says_so():
    with pytest.raises(InputError, match=r"himplos does not suit.*one linear map.*knn"):
        protomask.fit(made(OPAQUE["squeezenet"]), TRAIN, "himplos")


@torch.no_grad()
def test_one_logit_is_the_logits_zero_and_z():
    model = made(lambda: Net(lambda m, x: m.fc(pool(x) - 0.4).squeeze(1), fc=nn.Linear(12, 1)))
    train, z = [(images, labels % 2) for images, labels in TRAIN], model(IMAGES).double()
    verdict = protomask.fit(model, train, "msp").calibrate(HELD_OUT)(IMAGES)
    assert torch.equal(verdict.label, (z > 0).long())
    np.testing.assert_allclose(verdict.score, z.abs().sigmoid(), rtol=1e-6)
    with pytest.raises(InputError, match="energy is inverted on one class"):
        protomask.fit(model, train, "energy")
    with pytest.warns(ProtomaskWarning, match="one logit"):
        results = protomask.evaluate(model, None, IMAGES, {"far": 2 * IMAGES}, detectors="energy")
    np.testing.assert_allclose(results.scores["energy"]["id"], F.softplus(z), 1e-6)


@torch.no_grad()
def test_a_named_head_gives_the_models_labels_or_tells():
    chosen = made(LINEAR["chosen outputs"])
    verdict = protomask.fit(chosen, TRAIN, "msp", head="fc").calibrate(HELD_OUT)(IMAGES)
    assert torch.equal(verdict.label, chosen(IMAGES).argmax(dim=1))
    grouped = Net(lambda m, x: m.fc(pool(x)).view(-1, 3, 2).amax(2), fc=nn.Linear(12, 6))
    with pytest.raises(protomask.InputError, match=r"after 'fc' that may change its prediction"):
        protomask.fit(grouped, TRAIN, "msp", head="fc")


@pytest.mark.parametrize("activation", [F.relu, F.silu, lambda x: x.abs().sqrt()])
@torch.no_grad()
def test_a_last_activation_that_is_a_function(activation):
    model = made(
        lambda: Net(lambda m, x: m.fc(activation(x).mean(dim=(2, 3))), fc=nn.Linear(12, 3))
    )
    model.body.append(nn.MaxPool2d(2))
    if activation in (F.relu, F.silu):
        peaks = Extractor(model, find_layout(model, IMAGES))(IMAGES, ["peaks"]).peaks
        torch.testing.assert_close(peaks, activation(model.body(IMAGES)).amax(dim=(2, 3)))
    else:
        with pytest.warns(ProtomaskWarning, match="fusion goes without its peak terms"):
            protomask.fit(model, TRAIN, "fusion")
