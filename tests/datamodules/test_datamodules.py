import pickle
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torchvision import transforms
from torchvision.datasets import ImageFolder

from datamodules import CIFARDataModule, ImageDataModule, OODDataModule
from lightning_modules import ClassifierModule
from protomask import InputError
from tests.helpers import CLASSES, colour_images, write_folder
from tests.lightning_modules.trainers import all_of, trainer

PAPERS = transforms.Compose(
    [
        transforms.ToTensor(),
        transforms.Normalize((0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)),
    ]
)


def as_torchvision_reads(folder):
    return all_of(torch.utils.data.DataLoader(ImageFolder(folder, PAPERS)))


def write_cifar10():
    (folder := Path("data/cifar-10-batches-py")).mkdir(parents=True)
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": list("abcdefghij")}))
    for seed, name in enumerate([*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]):
        pixels = colour_images(10, seed)[0].transpose(0, 3, 1, 2).reshape(10, -1)
        (folder / name).write_bytes(pickle.dumps({"data": pixels, "labels": list(range(10))}))


def test_a_root_of_splits_gives_torchvisions_batches_without_a_trainer():
    for seed, (split, count) in enumerate({"train": 30, "val": 9, "test": 6}.items()):
        write_folder(Path("root", split), *colour_images(count, seed))
    data = ImageDataModule("root", batch_size=4)
    assert data.classes == CLASSES
    torch.testing.assert_close(all_of(data.val_dataloader()), as_torchvision_reads("root/val"))
    for loader in (data.test_dataloader(), data.predict_dataloader()):
        torch.testing.assert_close(all_of(loader), as_torchvision_reads("root/test"))
    images, labels = all_of(data.train_dataloader())
    assert images.shape == (30, 3, 32, 32) and labels.bincount().tolist() == [10, 10, 10]


def test_it_serves_a_users_own_module(world):
    class Own(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.conv, self.fc = nn.Conv2d(3, 2, 8, 8), nn.Linear(32, 3)

        def training_step(self, batch):
            images, labels = batch
            loss = nn.functional.cross_entropy(self.fc(self.conv(images).view(-1, 32)), labels)
            self.log("loss", loss)
            return loss

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    fitting = trainer(max_epochs=5)
    fitting.fit(Own(), ImageDataModule(world.train, batch_size=15))
    assert fitting.callback_metrics["loss"] < 0.3


@pytest.mark.filterwarnings("ignore:The validation curve is one of training")
def test_a_trained_model_keeps_its_order_of_classes(world):
    data = ImageDataModule(world.train, world.train, classes=CLASSES[::-1])
    module = ClassifierModule.load_from_checkpoint(world.ckpt)
    assert trainer().test(module, data, verbose=False)[0]["test/accuracy"] > 0.85


def test_cifar_leaves_a_checkpoint_that_knows_its_benchmark(refusal):
    write_cifar10()
    fitting = trainer(max_epochs=1)
    fitting.fit(ClassifierModule("densenet", depth=10), CIFARDataModule(download=False))
    fitting.save_checkpoint("a.ckpt")
    assert fitting.global_step == 1 and "val/accuracy" in fitting.callback_metrics
    assert "SVHN is not at" in refusal("evaluate", "--ckpt", "a.ckpt", "--no-download")


def test_the_papers_sets_are_the_default(world):
    write_cifar10()
    with pytest.raises(InputError) as error:
        OODDataModule(download=False).test_dataloader()
    assert str(error.value).count("To leave the set out") == 6
    data = OODDataModule("cifar10", ood={"colours": world.train}, batch_size=7, download=False)
    loaders = data.test_dataloader()
    torch.testing.assert_close(all_of(loaders["colours"]), as_torchvision_reads(world.train))
    assert np.bincount(all_of(data.train_dataloader())[1]).tolist() == [5] * 10
    assert list(loaders) == ["id", "colours"]
