"""Whether the arithmetic of a CIFAR-10 DenseNet's training has cost it accuracy."""

import copy
from pathlib import Path

import torch
import torch.nn.functional as F
from jsonargparse import auto_cli
from torch import Tensor, nn
from torchvision.transforms import v2

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.transform import CIFAR
from protomask.data.sources import Sources
from protomask.models.loading.checkpoints import load_classifier

Batch = tuple[Tensor, Tensor]
AUGMENT = v2.Compose([v2.RandomCrop(32, padding=4), v2.RandomHorizontalFlip()])


def batches(images: ImageSet, augmented: bool = False) -> list[Batch]:
    """Shuffled, since BatchNorm needs a mix of classes."""
    pixels, labels = images.load(CIFAR), torch.as_tensor(images.labels)
    if augmented:
        pixels = torch.stack([AUGMENT(image) for image in pixels])
    order = torch.randperm(len(labels))
    return [(CIFAR.normalize(pixels[rows]), labels[rows]) for rows in order.split(128)]


@torch.no_grad()
def accuracy(model: nn.Module, data: list[Batch]) -> float:
    model.eval()
    right = [model(images).argmax(1) == labels for images, labels in data]
    return 100 * torch.cat(right).float().mean().item()


def gradient(model: nn.Module, batch: Batch, as_trained: bool) -> Tensor:
    """In mixed bfloat16, or else in float32."""
    model, (images, labels) = copy.deepcopy(model).train(), batch
    with torch.autocast("cpu", torch.bfloat16, enabled=as_trained):
        logits = model(images)
    F.cross_entropy(logits.float(), labels).backward()
    return torch.cat([weight.grad.flatten() for weight in model.parameters()])


def main(ckpt: Path, data_root: Path = Path("data")) -> None:
    torch.manual_seed(0)
    model, sources = load_classifier(ckpt).model.requires_grad_(), Sources(data_root)
    train = batches(sources.open("cifar10:train", 10_000), augmented=True)
    test = batches(sources.open("cifar10:test"))
    print(f"Training accuracy, as torchvision augments: {accuracy(model, train):.2f} %")
    print(f"Test accuracy in float32: {accuracy(model, test):.2f} %")

    plain = torch.stack([gradient(model, batch, as_trained=False) for batch in train[:16]])
    ours = torch.stack([gradient(model, batch, as_trained=True) for batch in train[:16]])
    share = (ours - plain).square().mean() / plain.var(dim=0).mean()
    print(f"Gradient's squared error, over its variance between 16 batches: {100 * share:.1f} %")

    torch.optim.swa_utils.update_bn(train, model)
    print(f"Test accuracy with BatchNorm's statistics taken afresh: {accuracy(model, test):.2f} %")


if __name__ == "__main__":
    auto_cli(main)
