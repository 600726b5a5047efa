import copy

import pytest
import timm
import torch
import torchvision
from torch import nn

from protomask.models.backbones import build
from protomask.models.extraction.features import EXTRAS, Extractor
from protomask.models.extraction.layout import find_layout
from protomask.models.fast import runtime
from protomask.models.fast.tuned import TunedExtractor
from tests.helpers import lively, small_cnn

IMAGES = torch.randn(19, 3, 32, 32, generator=torch.Generator().manual_seed(0))
MODELS = {
    "densenet": lambda: build("densenet", 4, 22),
    "resnet18": lambda: build("resnet18", 4),
    "mobilenet_v2": lambda: torchvision.models.mobilenet_v2(num_classes=4),
    "vit": lambda: timm.create_model("test_vit", num_classes=4, img_size=32),
}


def extractors(model, dtype=torch.float32):
    layout = find_layout(model, IMAGES[:2])
    tuned = TunedExtractor(model, layout, dtype)
    tuned.expect(10**9)
    return Extractor(model, layout), tuned


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


@pytest.fixture(autouse=True)
def without_the_extra(monkeypatch):
    monkeypatch.setattr(runtime, "is_installed", lambda: False)


@pytest.mark.filterwarnings("error::protomask.ProtomaskWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_tuned_path_gives_the_plain_features(name, two_threads):
    torch.manual_seed(0)
    plain, tuned = extractors(model := lively(MODELS[name]()))
    before = copy.deepcopy(model.state_dict())
    with torch.inference_mode():
        found, expected = tuned(IMAGES, plain.extras), plain(IMAGES, plain.extras)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    path = {"folded copy": "the extra `fast` is not installed"}
    assert tuned.paths_taken() == ({"DenseNet pass": ""} if name == "densenet" else path)


def test_the_tuned_gradient_is_the_plain_one(two_threads):
    plain, tuned = extractors(lively(MODELS["densenet"]()))
    with torch.inference_mode():
        found, expected = (
            e.gradient(IMAGES, lambda f: f.logits[:, 0].sum()) for e in (tuned, plain)
        )
    assert (found.sign() == expected.sign()).float().mean() > 0.999


@pytest.mark.parametrize("make", [MODELS["densenet"], small_cnn])
def test_bfloat16_is_close_but_not_equal(make):
    plain, tuned = extractors(lively(make()), torch.bfloat16)
    found, expected = tuned(IMAGES).pooled, plain(IMAGES).pooled
    assert 1e-5 < (found - expected).abs().max() / expected.abs().max() < 0.03


def test_a_model_that_cannot_be_tuned_runs_as_it_is():
    class Viewing(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.fc = nn.Conv2d(3, 2, 31), nn.Linear(8, 3)

        def forward(self, images):
            return self.fc(self.conv(images).view(-1, 8))

    plain, tuned = extractors(Viewing())
    torch.testing.assert_close(tuned(IMAGES), plain(IMAGES))
    assert "a channels-last copy fails (view size" in tuned.paths_taken()["plain"]


@torch.no_grad()
def test_the_extras_come_from_the_stem_the_transitions_and_the_last_map():
    plain, _ = extractors(model := lively(MODELS["densenet"]()))
    features = plain(IMAGES, EXTRAS)
    stages = [model.features[:end](IMAGES).flatten(2) for end in (1, 3, 5)]
    expected = [maps.mean(2) for maps in stages] + [maps.std(2, correction=0) for maps in stages]
    torch.testing.assert_close(features.moments, torch.cat(expected, dim=1))
    torch.testing.assert_close(features.peaks, model.features(IMAGES).amax(dim=(2, 3)))


@torch.no_grad()
def test_dense_layers_with_negative_tiny_and_zero_scales():
    model = lively(MODELS["densenet"]())
    for name, norm in model.named_modules():
        if name.endswith("norm1"):
            norm.weight[:8] = torch.tensor([-1, -1e-7, 0, 0, 1e-7, 1e-7, 1e-30, 1e-42])
            norm.bias[:8] = torch.tensor([0.2, -0.5, 0.5, -0.5, 0.5, -0.5, -0.5, 0.5])
    plain, tuned = extractors(model)
    torch.testing.assert_close(tuned(IMAGES), plain(IMAGES), rtol=1e-5, atol=1e-5)
