"""`train` against the paper's recipe, written out in plain PyTorch and torchvision."""

import numpy as np
import torch
import torch.nn.functional as F
import torchvision.transforms.functional as TF
from PIL import Image

from protomask.models.backbones.densenet import DenseNet
from tests.helpers import colour_images
from tests.protomask_cli.training_runs import weights

EPOCHS, MILESTONES, BATCH_SIZE = 10, [5, 8, 9], 8


def augmented(pixels, top, left, flip):
    image = TF.crop(TF.pad(Image.fromarray(pixels), 4), top, left, 32, 32)
    if flip:
        image = TF.hflip(image)
    return TF.normalize(TF.to_tensor(image), (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010))


def batches(images, labels, epoch):
    """With the random draws that `train` makes under seed 0."""
    random = np.random.default_rng([0, epoch])
    order = random.permutation(len(images))
    offsets = random.integers(9, size=(len(images), 2))
    flips = random.random(len(images)) < 0.5
    for start in range(0, len(order), BATCH_SIZE):
        rows = order[start : start + BATCH_SIZE]
        inputs = [augmented(images[row], *offsets[row], flips[row]) for row in rows]
        yield torch.stack(inputs).double(), torch.as_tensor(labels[rows])


def plainly_trained(images, labels):
    torch.manual_seed(0)
    model = DenseNet(3, depth=16).double()
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9, weight_decay=1e-4)
    schedule = torch.optim.lr_scheduler.MultiStepLR(optimiser, MILESTONES, gamma=0.1)
    for epoch in range(EPOCHS):
        for inputs, targets in batches(images, labels, epoch):
            optimiser.zero_grad()
            F.cross_entropy(model(inputs), targets).backward()
            optimiser.step()
        schedule.step()
    return model


def test_the_papers_recipe_ends_with_the_weights_of_a_plain_loop(cli):
    """In float64, since rounding in float32 would hide a weight decay this small."""
    images, labels = colour_images(11, 0)
    np.savez("set.npz", images=images, labels=labels)
    recipe = ["--config", "cifar10_densenet", "--train", "set.npz", "--val", "set.npz"]
    smaller = ["--depth", 16, "--epochs", EPOCHS, "--batch-size", BATCH_SIZE]
    cli("train", *recipe, *smaller, "--trainer.precision", 64, "--out", "run")

    expected = plainly_trained(images, labels).float().state_dict()
    torch.testing.assert_close(weights("run"), expected, rtol=0, atol=1e-5)
