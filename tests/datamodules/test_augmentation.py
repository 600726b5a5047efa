"""The choice of augmentation, compared with torchvision applied by hand."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import transforms as v1
from torchvision.transforms import v2

from datamodules import CIFARDataModule, ImageDataModule
from lightning_modules import ClassifierModule
from protomask import InputError
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.transform import CIFAR
from protomask.data.splits.training_sets import TrainingSets
from tests.lightning_modules.trainers import all_of, trainer

COUNT = 12
PIXELS = np.random.default_rng(0).integers(256, size=(COUNT, 32, 32, 3), dtype=np.uint8)
NORMALISE = v1.Normalize(CIFAR.mean, CIFAR.std)


def data(augment, pixels=PIXELS, **options):
    """Return a DataModule in which each image has its number as its label."""
    images = ImageSet("set", pixels, np.arange(COUNT))
    sets = TrainingSets(images, images, tuple("abcdefghijkl"), None, None)
    return ImageDataModule(sets, augment=augment, batch_size=4, **{"seed": 3} | options)


def first_epochs_draws():
    generator = np.random.default_rng([3, 0])
    generator.permutation(COUNT)
    offsets = generator.integers(9, size=(COUNT, 2)).tolist()
    flips = generator.random(COUNT) < 0.5
    return offsets, flips, generator.integers(2**32, size=COUNT).tolist()


@pytest.mark.parametrize("flip", [True, False])
@pytest.mark.parametrize(
    ("name", "policy"),
    [
        ("crop_flip", v2.Identity()),
        ("randaugment", v2.RandAugment()),
        ("trivial_augment", v2.TrivialAugmentWide()),
    ],
)
def test_a_policy_follows_the_crop_and_the_flip(name, policy, flip):
    offsets, flips, seeds = first_epochs_draws()
    images, rows = all_of(data(name, flip=flip).train_dataloader())
    for found, row in zip(images, rows, strict=True):
        image = v1.functional.pad(Image.fromarray(PIXELS[row]), 4)
        image = v1.functional.crop(image, *offsets[row], 32, 32)
        if flip and flips[row]:
            image = v1.functional.hflip(image)
        torch.manual_seed(seeds[row])
        torch.testing.assert_close(found, NORMALISE(v1.ToTensor()(policy(image))))


@pytest.mark.parametrize(
    ("transform", "takes_tensors"),
    [
        (v1.Compose([v1.RandomResizedCrop(32), v1.ColorJitter(0.4, 0.4)]), False),
        (v1.Compose([v1.AutoAugment(), v1.ToTensor(), v1.RandomErasing()]), False),
        (v1.Lambda(lambda image: image.rotate(90)), False),
        (v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, True), v2.GaussianNoise()]), False),
        (v1.RandomApply([v1.RandomErasing(1)]), True),
        (torch.nn.Sequential(v2.RandomRotation(20), v2.RandomErasing(1, inplace=True)), True),
        (v1.Compose([v1.ToPILImage(), v1.RandomRotation(20)]), True),
    ],
)
def test_a_users_transform_replaces_the_crop_and_the_flip(transform, takes_tensors):
    *_, seeds = first_epochs_draws()
    images, rows = all_of(data(transform).train_dataloader())
    for found, row in zip(images, rows, strict=True):
        image = Image.fromarray(PIXELS[row])
        torch.manual_seed(seeds[row])
        image = transform(v1.PILToTensor()(image) if takes_tensors else image)
        image = v2.functional.to_dtype(v2.functional.to_image(image), scale=True)
        torch.testing.assert_close(found, NORMALISE(image.as_subclass(torch.Tensor)))


@pytest.mark.parametrize("changes", [{"bgr": True}, {"mean": (0.5,), "std": (0.2,)}])
def test_the_models_channels_are_kept(changes):
    module = data(v2.Identity(), transform=replace(CIFAR, **changes))
    images, rows = all_of(module.train_dataloader())
    torch.testing.assert_close(images, all_of(module.val_dataloader())[0][rows])


@pytest.mark.parametrize(
    ("augment", "message"),
    [
        ("randaugmnt", "Did you mean 'randaugment'"),
        ([v2.RandAugment()], "one transform"),
        (v2.RandAugment, "one transform"),
        (v1.Compose([v1.ToTensor(), NORMALISE]), "Remove the Normalize"),
        (v1.Compose([v1.ToTensor(), lambda image: 2 * image - 1]), "floats from 0 to 1"),
        (v2.ToDtype(torch.float32), "floats from 0 to 1"),
        (v2.RandomCrop(24), r"returns \(3, 24, 24\)"),
        (v2.Grayscale(), r"returns \(1, 32, 32\)"),
        (v1.FiveCrop(32), "not tuple"),
        (lambda image: image.convert("HSV"), "mode HSV"),
        (v2.MixUp(num_classes=COUNT), "fails on a PIL image"),
    ],
)
def test_what_gives_no_fitting_image_is_refused(augment, message):
    with pytest.raises(InputError, match=message):
        next(iter(data(augment).train_dataloader()))


def test_each_image_and_each_epoch_has_its_own_draw():
    copies = PIXELS[:1].repeat(COUNT, 0)
    loader = data(v2.ColorJitter(0.5, 0.5), copies).train_dataloader()
    images, _ = all_of([*loader, *loader])
    assert len(images.unique(dim=0)) == 2 * COUNT


def turn_at_random(image):
    return image.rotate(90 * (random.random() + np.random.random() + torch.rand(()).item()))


@pytest.mark.parametrize("augment", ["randaugment", turn_at_random])
def test_batches_repeat_and_resume_with_any_workers_and_spare_the_global_state(
    augment, monkeypatch, world
):
    def loader(workers):
        return data(augment, workers=workers, outliers=world.train).train_dataloader()

    def seed_all():
        for seed in (torch.manual_seed, random.seed, np.random.seed):
            seed(1)

    def draw():
        return torch.rand(()).item(), random.random(), np.random.random()

    expected = list(loader(0))
    monkeypatch.setattr("datamodules.loader._RESIDENT_BYTES", 0)
    resumed = loader(3)
    resumed.load_state_dict({"epoch": 0, "batch": 1})
    seed_all()
    batches, draws = zip(*((batch, draw()) for batch in resumed), strict=True)
    torch.testing.assert_close(batches, expected[1:], rtol=0, atol=0)
    seed_all()
    assert draws == (draw(), draw())


def test_only_training_images_are_augmented():
    module = data(v2.RandomInvert(1))
    expected = torch.stack([NORMALISE(v1.ToTensor()(image)) for image in PIXELS])
    for loader in (module.val_dataloader(), module.test_dataloader(), module.predict_dataloader()):
        torch.testing.assert_close(all_of(loader)[0], expected)


def test_a_name_is_part_of_the_recipe_and_a_transform_leaves_none():
    def recipe(augment):
        module = ClassifierModule("densenet", COUNT, depth=10)
        trainer(max_epochs=1, limit_train_batches=1, limit_val_batches=0).fit(module, data(augment))
        return module.recipe

    assert recipe("randaugment") == recipe("crop_flip") | {"augment": "randaugment"}
    assert recipe(v2.RandAugment()) is None
    assert CIFARDataModule(augment="randaugment").augment == "randaugment"
