"""Measure how much slower a calibrated guard is than its bare classifier."""

import warnings
from pathlib import Path

import torch
from jsonargparse import auto_cli
from timing import race, timed

import protomask
from protomask.models.loading.checkpoints import load_classifier


@torch.no_grad()
def main(ckpt: str, rounds: int = 61) -> None:
    warnings.simplefilter("ignore", protomask.ProtomaskWarning)  # The guard is fitted on noise.
    model = load_classifier(Path(ckpt)).model
    labels = torch.arange(max(model.fc.out_features, 200)) % model.fc.out_features
    train = list(zip(torch.randn(len(labels), 3, 32, 32).split(16), labels.split(16), strict=True))
    held_out = torch.randn(40, 3, 32, 32).split(8)
    guards = {
        n: protomask.fit(model, train, n).calibrate(held_out)
        for n in ("himplos", "fusion", "consensus")
    }
    for size in (1, 16):
        images = torch.randn(size, 3, 32, 32)
        laid_out = images.contiguous(memory_format=torch.channels_last)
        rivals = {"bare model": model, "bare, channels last": lambda _, x=laid_out: model(x)}
        rivals |= guards
        print(f"Batch {size}")
        race({n: timed(lambda f=f, x=images: f(x)) for n, f in rivals.items()}, rounds, size)


if __name__ == "__main__":
    auto_cli(main)
