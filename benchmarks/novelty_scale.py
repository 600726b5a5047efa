"""Measure the time and memory of `Novelty` on many rows, and its approximation's effect on AUROC.

Time and memory are measured on synthetic features. The AUROC is measured on the shipped DenseNet's
features of CIFAR-10, if DATA_ROOT is given.

Usage: python benchmarks/novelty_scale.py [DATA_ROOT]
"""

import resource
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from timing import seconds

import protomask
from protomask.data.sources import Sources
from protomask.detectors.fitting import gaussian_process
from protomask.jobs.embed import with_new_head
from protomask.jobs.finetune import BACKBONE
from protomask.models.loading.overrides import open_classifier

CKPT = Path(__file__).parents[1] / "checkpoints/cifar10_densenet40.ckpt"


def growth() -> None:
    random = np.random.default_rng(0)
    centres = random.standard_normal((20, 768), np.float32)
    for count in (3000, 25_000, 50_000, 100_000):
        labels = np.arange(count) % 20
        rows = random.standard_normal((count, 768), np.float32)
        for label, centre in enumerate(centres):
            rows[label::20] += centre
        novelty = protomask.Novelty()
        taken = seconds(partial(novelty.fit, rows, labels))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{count:>8,} rows: {taken:5.1f} s, process at most {peak:.2f} GB", flush=True)
    share_of_backbone(protomask.Novelty().fit(rows[:3000]), torch.from_numpy(rows[:16]))


@torch.no_grad()
def share_of_backbone(novelty: protomask.Novelty, rows: torch.Tensor) -> None:
    model, _ = with_new_head(open_classifier(BACKBONE, needs_head=False), ("a", "b"))
    for size in (1, 16):
        scoring = min(seconds(partial(novelty.process_, rows[:size])) for _ in range(3))
        backbone = min(seconds(partial(model, torch.zeros(size, 3, 224, 224))) for _ in range(2))
        print(f"Scoring a batch of {size} adds {100 * scoring / backbone:.1f} % to DINOv2-small")


def cost(root: Path) -> None:
    """Print the AUROC of the exact and the approximate fit on CIFAR-10.

    Six classes are in-distribution, and the other four are near OOD.
    """
    sets = [
        Sources(root).open(name, limit)
        for name, limit in (("cifar10:train", 10_000), ("cifar10", 3000))
    ]
    train, test = (protomask.embed(images, CKPT, cache=False) for images in sets)
    known, is_known = sets[0].labels < 6, sets[1].labels < 6
    for name, exact_rows in (("exact", 10**6), ("approximate", gaussian_process.EXACT_ROWS)):
        with mock.patch.object(gaussian_process, "EXACT_ROWS", exact_rows):
            scores = (
                protomask.Novelty().fit(train[known], sets[0].labels[known]).score_samples(test)
            )
        auroc = protomask.ood_metrics(scores[is_known], scores[~is_known]).auroc
        print(f"{name}, on {known.sum():,} rows: AUROC {100 * auroc:.2f}")


if __name__ == "__main__":
    growth()
    if sys.argv[1:]:
        cost(Path(sys.argv[1]))
