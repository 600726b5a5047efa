"""Time protomask and pytorch-ood on the detectors that both have, each with an empty cache.

pytorch-ood runs as its documentation shows: `fit(loader)` for each detector, and then
`Benchmark.evaluate` with its cache on. It is also timed with a shortcut that its interface allows,
in which the training features are extracted only once. Both libraries use the GPU if there is one.
Imports are not timed.
"""

import contextlib
import importlib
import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import auto_cli
from pytorch_ood import detector as theirs
from pytorch_ood.benchmark import Benchmark
from pytorch_ood.utils import extract_features
from timing import seconds
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from protomask.data.preprocessing.transform import CIFAR
from protomask.data.sources import Sources
from protomask.models.hardware import devices_text, pick_device
from protomask.models.loading.checkpoints import load_classifier
from protomask_cli import main as command_line

DEVICE = pick_device()
OOD = ("svhn", "isun", "textures", "places365")
SOURCES = {"train": "cifar100:train", "id": "cifar100"} | {name: name for name in OOD}
SHARED = "msp energy max_logit gen mahalanobis rmds knn vim fdbd dice react ash scale"
#: These modules are imported in advance, so that the command's time does not include them.
LATE_IMPORTS = (
    "protomask_cli.job_values",
    "protomask.evaluation.comparison",
    "protomask.evaluation.outputs",
)


class Sets(Benchmark):
    ood_names = OOD

    def __init__(self, folder: Path) -> None:
        self.sets = {}
        for name in ("train", "id", *OOD):
            stored = np.load(folder / f"{name}.npz")
            images = CIFAR.normalize(torch.tensor(stored["images"]).permute(0, 3, 1, 2))
            self.sets[name] = TensorDataset(images.contiguous(), torch.tensor(stored["labels"]))

    def train_set(self) -> Any:
        return self.sets["train"]

    def test_sets(self, known: bool = True, unknown: bool = True) -> list[Any]:
        return [self.sets["id"] + self.sets[name] for name in OOD]


@torch.no_grad()
def run_theirs(ckpt: str, folder: Path, batch_size: int, shortcut: bool) -> None:
    model, sets = load_classifier(Path(ckpt)).model.to(DEVICE), Sets(folder)
    maps = nn.Sequential(model.features, nn.AdaptiveAvgPool2d(1))
    pooled, head = nn.Sequential(maps, nn.Flatten()), nn.Sequential(nn.Flatten(), model.fc)
    weight, bias = model.fc.weight, model.fc.bias
    fitted = [theirs.Mahalanobis(pooled), theirs.RMD(pooled), theirs.KNN(pooled)]
    fitted += [theirs.ViM(pooled, 171, weight, bias), theirs.fDBD(pooled, model.fc)]
    fitted += [theirs.DICE(pooled, weight, bias, 0.9)]
    loader = DataLoader(sets.train_set(), batch_size)
    features = extract_features(loader, pooled, DEVICE) if shortcut else None
    for detector in fitted:
        detector.to(DEVICE)
        detector.fit_features(*features) if features else detector.fit(loader)
    others = [
        kind(model) for kind in (theirs.MaxSoftmax, theirs.EnergyBased, theirs.MaxLogit, theirs.GEN)
    ]
    others += [theirs.ReAct(maps, head, threshold=2.5)]
    others += [kind(maps, head, percentile=0.95) for kind in (theirs.ASH, theirs.SCALE)]
    with tempfile.TemporaryDirectory() as cache:
        options = {"batch_size": batch_size}
        sets.evaluate(
            fitted + others, options, DEVICE, cache=True, cache_dir=cache, cache_key="model"
        )


def run_ours(ckpt: str, folder: Path) -> None:
    flags = ["--ckpt", ckpt, "--train", folder / "train.npz", "--id", folder / "id.npz", "--ood"]
    flags += [folder / f"{name}.npz" for name in OOD]
    flags += ["--detectors", *SHARED.split()]
    flags += ["--cache-dir", folder / "cache", "--out", folder / "out"]
    with contextlib.redirect_stdout(io.StringIO()):
        assert command_line.main(["evaluate", *map(str, flags)]) == 0


def main(
    ckpt: str, data_root: str = "data", share: float = 0.02, best_batch_size: int = 16
) -> None:
    """Time both libraries on the CIFAR-100 benchmark with the checkpoint `ckpt`.

    `share` is the fraction of each dataset to use. At least two training images per class are kept.
    """
    warnings.simplefilter("ignore")
    for name in LATE_IMPORTS:
        importlib.import_module(name)
    with tempfile.TemporaryDirectory() as scratch:
        folder, total = Path(scratch), 0
        for name, source in SOURCES.items():
            images = Sources(Path(data_root), download=False).open(source)
            if name == "train":
                each = max(round(share * len(images) / 100), 2)
                images = images.subset(
                    np.concatenate([np.flatnonzero(images.labels == c)[:each] for c in range(100)])
                )
            else:
                images = images.sample(round(share * len(images)), seed=0)
            pixels = images.load(CIFAR).permute(0, 2, 3, 1)
            labels = np.full(len(images), -1) if name in OOD else images.labels
            np.savez(folder / f"{name}.npz", images=pixels, labels=labels)
            total += len(images)
        best = f"batch {best_batch_size}"
        times = {  # protomask runs last, because it changes the process's memory allocator.
            "pytorch-ood, batch 128": seconds(lambda: run_theirs(ckpt, folder, 128, False)),
            f"pytorch-ood, {best}, shortcut": seconds(
                lambda: run_theirs(ckpt, folder, best_batch_size, True)
            ),
            "protomask, report included": (ours := seconds(lambda: run_ours(ckpt, folder))),
        }
    print(f"{devices_text(DEVICE)}; {total:,} images, {len(SHARED.split())} detectors")
    for name, taken in times.items():
        print(f"{name:<36}{taken:8.1f} s {taken / ours:6.1f} x")


if __name__ == "__main__":
    auto_cli(main)
