"""Time protomask's training of ResNet-18 and DenseNet-100 against a plain PyTorch loop.

The plain loop uses torchvision's transforms. The images are random, and take as long to process as
CIFAR's. Each loop runs in its own process, on the GPU if there is one. The second of its two epochs
is timed.
"""

import logging
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import lightning
import numpy as np
import torch
from jsonargparse import auto_cli
from PIL import Image
from timing import race
from torchvision import transforms

from datamodules import ImageDataModule
from lightning_modules import ClassifierModule
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.transform import CIFAR
from protomask.data.splits.training_sets import TrainingSets
from protomask.models.backbones import build
from protomask.models.hardware import devices_text, has_bfloat16, keep_freed_memory, pick_device

DEVICE = pick_device()
ON_GPU = DEVICE.type == "cuda"


def now() -> float:
    if ON_GPU:
        torch.cuda.synchronize()
    return time.perf_counter()


def random_images(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(256, size=(count, 32, 32, 3), dtype=np.uint8)


class Augmented(torch.utils.data.Dataset):
    def __init__(self, count: int) -> None:
        self.pixels = random_images(count)
        augment = [transforms.RandomCrop(32, padding=4), transforms.RandomHorizontalFlip()]
        normalise = [transforms.ToTensor(), transforms.Normalize(CIFAR.mean, CIFAR.std)]
        self.steps = transforms.Compose(augment + normalise)

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        return self.steps(Image.fromarray(self.pixels[index])), index % 10


def plain_epoch(arch: str, count: int, compile: bool) -> float:
    torch.backends.cudnn.benchmark = True
    model, ends = build(arch, 10).to(DEVICE), []
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9, weight_decay=1e-4)
    beside = dict(num_workers=4, pin_memory=True, persistent_workers=True) if ON_GPU else {}
    loader = torch.utils.data.DataLoader(Augmented(count), 128, shuffle=True, **beside)
    for _ in range(2):
        for images, labels in loader:
            optimizer.zero_grad()
            logits = model(images.to(DEVICE, non_blocking=True))
            torch.nn.functional.cross_entropy(logits, labels.to(DEVICE)).backward()
            optimizer.step()
        ends.append(now())
    return ends[1] - ends[0]


class Stopwatch(lightning.Callback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_epoch_end(self, *_: Any) -> None:
        self.ends.append(now())


def our_epoch(arch: str, count: int, compile: bool) -> float:
    """Train for two epochs with the defaults of train.py, and return the second one's seconds."""
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    keep_freed_memory()
    images = ImageSet("random", random_images(count), np.arange(count) % 10)
    reduced = "16-mixed" if ON_GPU else "32-true"
    trainer = lightning.Trainer(
        accelerator=DEVICE.type,
        max_epochs=2,
        devices=1,
        precision="bf16-mixed" if has_bfloat16(DEVICE.type) else reduced,
        benchmark=True,
        callbacks=[watch := Stopwatch()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    data = ImageDataModule(TrainingSets(images, None, tuple("0123456789"), None, None))
    trainer.fit(ClassifierModule(arch, 10, compile=compile), data)
    return watch.ends[1] - watch.ends[0]


def main(images: int = 50_000 if ON_GPU else 128, rounds: int = 2, compile: bool = False) -> None:
    """Time both training loops on each architecture. `compile` applies only to protomask's loop."""
    print(f"{devices_text(DEVICE)}; {images:,} images an epoch")
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as plain, ProcessPoolExecutor(1, spawn) as ours:
        for arch in ("resnet18", "densenet"):
            settings = arch, images, compile
            rivals = {
                f"{arch}, plain": lambda s=settings: plain.submit(plain_epoch, *s).result(),
                f"{arch}, protomask": lambda s=settings: ours.submit(our_epoch, *s).result(),
            }
            race(rivals, rounds, images)


if __name__ == "__main__":
    auto_cli(main)
