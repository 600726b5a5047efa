"""Compare the CPU overhead of a training step in train.py with that of a bare LightningModule.

The network has one layer and the images are tiny, so nearly all of the measured time is overhead,
which would be the same with a GPU. The bare module gets batches that are already prepared. Each
round times the second epoch of a run on the CPU, including its logging and its checkpoint.
"""

import contextlib
import io
import logging
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from jsonargparse import auto_cli
from timing import race

from protomask_cli import main as command_line

IMAGES, BATCH_SIZE = 50_000, 128
NETWORK = """
import time
from torch import nn

class Net(nn.Sequential):
    def __init__(self, num_classes=10):
        super().__init__(nn.Flatten(), nn.Linear(3 * {side} ** 2, num_classes))

    def forward(self, images):
        if self.training:
            time.steps.append(time.perf_counter())
        return super().forward(images)
"""


class Ready:
    """A minimal data loader over a list of prepared batches.

    Lightning would treat a plain list as several loaders, and a `DataLoader` has its own overhead.
    """

    def __init__(self, batches: list[Any]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Any:
        return iter(self.batches)


class Bare(lightning.LightningModule):
    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model

    def training_step(self, batch: Any) -> torch.Tensor:
        return torch.nn.functional.cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), 0.01, momentum=0.9, weight_decay=1e-4)


def main(side: int = 8, rounds: int = 7) -> None:
    """Time both training loops `rounds` times, on images of `side` x `side` pixels."""
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    torch.set_num_threads(1)
    pixels = np.random.default_rng(0).integers(256, size=(IMAGES, side, side, 3), dtype=np.uint8)
    labels, code = np.arange(IMAGES) % 10, NETWORK.format(side=side)
    floats = torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous() / 64 - 2
    batches = list(
        zip(floats.split(BATCH_SIZE), torch.tensor(labels).split(BATCH_SIZE), strict=True)
    )
    steps = time.steps = []  # The network appends the time of each step to this list.

    def bare() -> float:
        exec(code, names := {})
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=3, barebones=True)
        trainer.fit(Bare(names["Net"]()), Ready(batches))
        return steps[-len(batches)] - steps[-2 * len(batches)]

    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "net.py").write_text(code)
        np.savez(f"{scratch}/set.npz", images=pixels, labels=labels)
        flags = (
            f"--train {scratch}/set.npz --arch {scratch}/net.py:Net --out {scratch}/run --lr 0.01"
        )
        flags += (
            f" --epochs 3 --transform.size {side} --trainer.accelerator cpu --trainer.precision 32"
        )

        def ours() -> float:
            with contextlib.redirect_stdout(io.StringIO()):
                assert command_line.main(["train", *flags.split()]) == 0
            return steps[-len(batches)] - steps[-2 * len(batches)]

        race({"a bare module, Trainer(barebones=True)": bare, "train.py": ours}, rounds, IMAGES)


if __name__ == "__main__":
    auto_cli(main)
