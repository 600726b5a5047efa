import copy
from concurrent.futures import ThreadPoolExecutor

import lightning
import numpy as np
import pytest
import timm
import torch
import torchvision
from PIL import Image
from torch import nn

import protomask
from protomask import InputError
from protomask.data.preprocessing.transform import CIFAR
from protomask.detectors import LATER, PAPER
from protomask.models.backbones import build
from tests.helpers import colour_images, float_batches, lively, small_cnn

TRAIN, HELD_OUT = float_batches(96, 0), float_batches(59, 1)
IMAGES = float_batches(40, 2, size=40)[0][0] * 1.5


def calibrated(model, *arguments, **options):
    return protomask.fit(model, TRAIN, *arguments, **options).calibrate(HELD_OUT, tpr=0.9)


class UsersModule(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net, self.unused = small_cnn(), nn.Linear(24, 3)

    def forward(self, images):
        return {"logits": self.net(images)}


MODELS = {
    "resnet": lambda: torchvision.models.resnet18(num_classes=3),
    "mobilenet": lambda: torchvision.models.mobilenet_v3_small(num_classes=3),
    "torchvision vit": lambda: torchvision.models.VisionTransformer(
        32, 8, 1, 2, 16, 32, num_classes=3
    ),
    "timm vit": lambda: timm.create_model("test_vit", num_classes=3, img_size=32),
    "timm convnext": lambda: timm.create_model("test_convnext", num_classes=3),
    "no bias": lambda: small_cnn(bias=False),
    "lightning": UsersModule,
    "mlp": lambda: nn.Sequential(nn.Flatten(), nn.Linear(3072, 9), nn.ReLU(), nn.Linear(9, 3)),
    "data parallel": lambda: nn.DataParallel(small_cnn()),
}


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
@pytest.mark.filterwarnings("ignore:fusion goes without its peak terms")
def test_any_classifier_that_ends_in_a_linear_layer(name):
    torch.manual_seed(0)
    model, train = lively(MODELS[name]()).cpu(), float_batches(12, 0, side=32)
    [module for module in model.modules() if isinstance(module, nn.Linear)][-1].reset_parameters()
    images = train[0][0]
    logits = model(images)
    logits = logits["logits"] if isinstance(logits, dict) else logits
    energy = protomask.fit(model, train, "energy").score(images)
    torch.testing.assert_close(energy.float(), logits.logsumexp(dim=1))
    for detector in ("himplos", "fusion"):
        guard = protomask.fit(model, train, detector).calibrate(float_batches(19, 1, side=32))
        verdict = guard(images)
        assert torch.equal(verdict.label, logits.argmax(dim=1)) and verdict.score.isfinite().all()


def test_a_head_that_is_not_last_must_be_named():
    model = nn.Sequential(small_cnn(), nn.Softmax(dim=1))
    with pytest.raises(InputError, match=r"head='0\.9'"):
        protomask.fit(model, TRAIN)
    named = protomask.fit(model, TRAIN, head="0.9")
    assert torch.equal(named.score(IMAGES), protomask.fit(small_cnn(), TRAIN).score(IMAGES))


@pytest.mark.parametrize(
    ("model", "loader", "message"),
    [
        (nn.Conv2d(3, 3, 8), TRAIN, "It calls no nn.Linear"),
        (small_cnn(), [], "empty"),
        (small_cnn(), float_batches(9, 0, classes=5), "3 classes. Labels must be"),
        (small_cnn(classes=4), TRAIN, "No training image has the class 3"),
        (small_cnn(), [images for images, _ in TRAIN], "needs the training images' labels"),
        (small_cnn(), [(x, nn.functional.one_hot(y)) for x, y in TRAIN], "one class number"),
        (small_cnn(), [(x.byte(), y) for x, y in TRAIN], "Without a transform"),
        (small_cnn(), [(x.movedim(1, 3), y) for x, y in TRAIN], "fails on a batch of shape"),
        (small_cnn(), [*TRAIN, (TRAIN[0][0] * torch.nan, TRAIN[0][1])], "NaN"),
        (small_cnn().state_dict(), TRAIN, "torch.nn.Module"),
    ],
)
def test_what_cannot_be_fitted_is_named(model, loader, message):
    with pytest.raises(InputError, match=message):
        protomask.fit(model, loader)


def test_p_values_and_verdicts_follow_their_definitions():
    guard = calibrated(small_cnn())
    held_out = np.concatenate([guard.score(images) for images, _ in HELD_OUT])
    verdict = guard(IMAGES)
    expected = [(1 + (held_out <= score).sum()) / 60 for score in verdict.score.numpy()]
    np.testing.assert_allclose(verdict.p_value, expected)
    assert guard.threshold == np.sort(held_out)[5]
    assert torch.equal(verdict.is_ood, verdict.score < guard.threshold)
    assert 0 < verdict.is_ood.sum() < len(IMAGES)
    assert guard(IMAGES[0]).score.item() == pytest.approx(verdict.score[0].item(), rel=1e-5)
    assert guard(IMAGES[:1] * torch.nan).is_ood.item()
    assert guard(IMAGES[:0]).is_ood.shape == (0,)


def test_calibration_is_required_and_must_be_held_out():
    guard = protomask.fit(small_cnn(), TRAIN)
    with pytest.raises(InputError, match="no threshold yet"):
        guard(IMAGES)
    with pytest.raises(InputError, match="at least 19 held-out images, and has 16"):
        guard.calibrate(HELD_OUT[:1])
    with pytest.raises(protomask.InputError, match=r"also used for fitting"):
        guard.calibrate(TRAIN[::-1])


@pytest.mark.filterwarnings("ignore:Without a transform")
@pytest.mark.parametrize("name", PAPER + LATER)
def test_the_model_is_left_as_it_was(name):
    model = small_cnn().train()
    model[5].eval()
    before, modes = copy.deepcopy(model.state_dict()), [m.training for m in model.modules()]
    calibrated(model, name)(IMAGES)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert [module.training for module in model.modules()] == modes
    assert not any(module._forward_hooks for module in model.modules())


def test_labels_that_the_model_gets_wrong_are_warned_about():
    model = small_cnn()
    train = [(images, (model(images).argmax(dim=1) + 1) % 3) for images, _ in TRAIN]
    with pytest.warns(protomask.ProtomaskWarning, match=r"0\.0%, near chance.*class order"):
        protomask.fit(model, train, "react")


def test_files_pictures_and_tensors_give_one_score(tmp_path):
    pixels, labels = colour_images(30, 0)
    uint8 = torch.from_numpy(pixels).permute(0, 3, 1, 2)
    guard = protomask.fit(small_cnn(), [{"image": uint8, "label": labels}], transform=CIFAR)
    (image := Image.fromarray(pixels[0])).save(path := tmp_path / "a.png")
    expected = guard.score(uint8[:1])
    for form in (path, [str(path)], image, CIFAR.normalize(uint8[:1])):
        assert guard.score(form) == expected
    # A tensor without a batch dimension has other strides. On some processors, PyTorch then picks
    # another kernel, which changes the last bit of the features.
    assert guard.score(CIFAR.normalize(uint8[0])) == guard.score(uint8[0])
    torch.testing.assert_close(guard.score(uint8[0]), expected, rtol=1e-4, atol=0)
    large = image.resize((50, 70))
    assert guard.score(torchvision.transforms.functional.pil_to_tensor(large)) == guard.score(large)


def test_threads_do_not_see_each_others_features():
    guard, images = calibrated(small_cnn()), IMAGES.split(1) * 5
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(guard.score, images)) == list(map(guard.score, images))


def test_catalyst_refuses_a_model_without_feature_maps():
    with pytest.raises(InputError, match="last feature map"):
        protomask.fit(MODELS["timm vit"](), float_batches(6, 0, side=32), "catalyst")


class Viewing(nn.Module):
    def forward(self, maps):
        return maps.view(len(maps), -1).view_as(maps)


@pytest.mark.parametrize("views", [False, True])
def test_images_go_channels_last_through_a_deep_model_that_can_take_it(views):
    torch.manual_seed(0)
    model, layouts = lively(build("densenet", 3, 22)), []
    if views:
        model.features.add_module("view", Viewing())
    guard = calibrated(model, "energy")
    guard.model.register_forward_pre_hook(lambda _, given: layouts.append(given[0].is_contiguous()))
    images = IMAGES[:6].contiguous()
    scores = guard(images).score
    assert layouts == [views]
    torch.testing.assert_close(scores, model(images).logsumexp(1).double(), rtol=1e-5, atol=1e-6)
