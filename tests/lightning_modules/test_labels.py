"""The loss and the accuracy that `ClassifierModule` logs, for each common form of labels."""

from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, TensorDataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

import protomask
from lightning_modules import ClassifierModule, OODModule
from tests.helpers import small_cnn, write_folder
from tests.lightning_modules.trainers import all_of, loader, trainer

IMAGES, LABELS = all_of(loader(30, 0))


def batches(labels, images=IMAGES, size=8):
    return DataLoader(TensorDataset(images, labels), size)


def validated(module, data):
    (figures,) = trainer().validate(module, data, verbose=False)
    return figures["val/loss"], figures["val/accuracy"]


@pytest.mark.parametrize("loss", ["cross_entropy", "outlier_exposure"])
@pytest.mark.parametrize("labels", [LABELS[:, None], LABELS.int(), LABELS.byte(), LABELS.float()])
def test_class_numbers_of_any_type_or_shape_train_alike(labels, loss):
    def trained(labels):
        module, fitting = ClassifierModule(small_cnn(), loss=loss), trainer(max_epochs=1)
        data = batches(labels)
        if loss == "outlier_exposure":
            data = {"id": data, "ood": DataLoader(-IMAGES, 8)}
        fitting.fit(module, data)
        return module.state_dict(), fitting.callback_metrics

    torch.testing.assert_close(trained(labels), trained(LABELS))


@pytest.mark.parametrize(
    ("labels", "cause"),
    [(LABELS + 0.5, "not a whole one"), (LABELS + 1, "has 3 outputs"), (LABELS - 1, "outlier")],
)
def test_impossible_training_labels_are_explained(labels, cause):
    with pytest.raises(protomask.InputError, match=cause):
        trainer(max_epochs=1).fit(ClassifierModule(small_cnn()), batches(labels))


@pytest.mark.parametrize("shape", [(30,), (30, 1)])
def test_the_accuracy_of_a_single_logit(shape):
    network = nn.Sequential(nn.Flatten(), nn.Linear(IMAGES[0].numel(), 1))
    is_positive = network(IMAGES).flatten() > 0
    is_positive[:6] = ~is_positive[:6]

    def binary_loss(logits, labels):
        return F.binary_cross_entropy_with_logits(logits.flatten(), labels.flatten())

    module = ClassifierModule(network, loss=binary_loss)
    _, accuracy = validated(module, batches(is_positive.float().view(shape)))
    assert accuracy == pytest.approx(24 / 30)


@pytest.mark.parametrize("size", [4, 64])
@pytest.mark.parametrize("weights", [None, [1.0, 5.0, 20.0]])
def test_the_validation_loss_is_that_of_all_known_images_at_once(weights, size):
    module = ClassifierModule(small_cnn(), class_weights=weights)
    logits = module.eval()(IMAGES)
    loss = F.cross_entropy(logits, LABELS, weights and torch.tensor(weights))
    accuracy = (logits.argmax(1) == LABELS).float().mean()

    labels, order = LABELS.sort()
    images = torch.cat([-IMAGES[:6], IMAGES[order]])
    labels = torch.cat([torch.full((6,), -1), labels])
    found = validated(module, batches(labels, images, size))
    assert found == pytest.approx((loss.item(), accuracy.item()))
    assert validated(module, batches(labels[:6], images[:6], size)) == (0, 0)


def test_class_numbers_that_half_precision_has_rounded_are_refused():
    module = ClassifierModule(nn.Sequential(nn.Flatten(), nn.Linear(IMAGES[0].numel(), 300)))
    data = batches(LABELS + 257.0)
    assert validated(module, data) == validated(module, batches(LABELS + 257))
    with pytest.raises(protomask.InputError, match="rounds large class numbers"):
        trainer(precision="bf16-true").validate(module, data)


@pytest.mark.parametrize("wrapped", [lambda images: images, lambda images: ConcatDataset([images])])
def test_a_test_folder_that_lacks_a_class_gives_no_accuracy(wrapped):
    for name in "ac":
        write_folder(Path("test", name), np.zeros((2, 8, 8, 3), np.uint8))
    known = DataLoader(wrapped(ImageFolder("test", ToTensor())), 4)
    transform = protomask.Transform(size=8, mean=(0.0,) * 3, std=(1.0,) * 3)
    classifier = ClassifierModule(small_cnn(), transform=transform, classes=["a", "b", "c"])
    module = OODModule(classifier, batches(LABELS), ["msp"])
    with pytest.raises(protomask.InputError, match="'c' has the label 1"):
        trainer().test(module, {"id": known, "novel": batches(LABELS)})


def test_a_network_may_take_a_dict_of_views():
    class TwoViews(nn.Module):
        def __init__(self):
            super().__init__()
            self.network = small_cnn()

        def forward(self, views):
            return self.network(views["left"] + views["right"])

    pairs = zip(IMAGES, LABELS, strict=True)
    data = DataLoader([({"left": image, "right": image}, label) for image, label in pairs], 8)
    module = ClassifierModule(TwoViews())
    expected = F.cross_entropy(module.model.network.eval()(2 * IMAGES), LABELS)
    loss, _ = validated(module, data)
    assert loss == pytest.approx(expected.item())
