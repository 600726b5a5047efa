"""A training epoch: a plain torchvision and Lightning float32 loop, against ours.

Each runs in a process of its own, since the command line also tunes the memory allocator.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import lightning
import torch
from jsonargparse import auto_cli
from timing import race
from torchvision import transforms

from datamodules import ImageDataModule
from lightning_modules import ClassifierModule
from protomask.data.preprocessing.transform import CIFAR
from protomask.data.sources import Sources
from protomask.data.splits.training_sets import TrainingSets
from protomask.models.backbones import build
from protomask.models.hardware import has_bfloat16, keep_freed_memory, pick_device


class Plain(lightning.LightningModule):
    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model

    def training_step(self, batch: Any) -> torch.Tensor:
        return torch.nn.functional.cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), 0.1, momentum=0.9, weight_decay=1e-4)


class Stopwatch(lightning.Callback):
    def on_train_epoch_start(self, *_: Any) -> None:
        self.start = time.perf_counter()

    def on_train_epoch_end(self, *_: Any) -> None:
        self.seconds = time.perf_counter() - self.start


def epoch(ours: bool, arch: str, data_root: str, count: int) -> float:
    images, model = Sources(Path(data_root)).open("cifar10:test", count), build(arch, 10)
    if ours:
        keep_freed_memory()
        module = ClassifierModule(arch, 10)
        data = ImageDataModule(TrainingSets(images, None, images.classes, None, None))
    else:
        augment = [transforms.RandomCrop(32, padding=4), transforms.RandomHorizontalFlip()]
        steps = transforms.Compose(
            [*augment, transforms.ToTensor(), transforms.Normalize(CIFAR.mean, CIFAR.std)]
        )

        def collate(rows: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
            pixels = torch.stack([steps(images.image(row)) for row in rows])
            return pixels, torch.tensor(images.labels[rows])

        module = Plain(model)
        data = torch.utils.data.DataLoader(range(count), 128, shuffle=True, collate_fn=collate)
    trainer = lightning.Trainer(
        max_epochs=1,
        devices=1,
        precision="bf16-mixed" if ours and has_bfloat16(pick_device().type) else "32-true",
        callbacks=[watch := Stopwatch()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, data)
    return watch.seconds


def main(data_root: str = "data", images: int = 256, rounds: int = 3) -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as plain, ProcessPoolExecutor(1, spawn) as ours:
        for arch in ("resnet18", "densenet"):
            rivals = {
                f"{arch}, {name}": lambda p=pool, a=arch: p.submit(
                    epoch, p is ours, a, data_root, images
                ).result()
                for name, pool in (("plain", plain), ("protomask", ours))
            }
            race(rivals, rounds, images)


if __name__ == "__main__":
    auto_cli(main)
