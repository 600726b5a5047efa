"""Measure how well a vision-language model detects OOD images from class names alone.

Usage: python benchmarks/zero_shot.py DATA [--model hf:OWNER/NAME]

DATA is a data root with both CIFARs. It also holds `flowers` and `trash`, each with a folder for
each class, and `textures224`, a folder of far OOD images.
"""

from itertools import combinations
from pathlib import Path

import numpy as np
import torch.nn.functional as F
from jsonargparse import auto_cli
from scipy.special import softmax
from torch import Tensor

import protomask

CIFAR10 = "airplane automobile bird cat deer dog frog horse ship truck".split()  # noqa: SIM905
SCORES = {
    "mcm": lambda cosines: softmax(cosines, axis=1).max(axis=1),
    "max_logit": lambda cosines: cosines.max(axis=1),
}


@protomask.register("cosine")
class Cosine(protomask.Detector):
    """A detector whose score is the cosine similarity between an image and one class's text.

    With one such detector per class, a single pass covers every choice of known classes.
    """

    needs = ()

    def __init__(self, label: int = 0) -> None:
        super().__init__()
        self.label = label

    def forward(self, features: protomask.Features) -> Tensor:
        return F.cosine_similarity(features.pooled, self.head.weight[self.label][None])


def with_pairs_unknown(model: str, folder: Path, far: Path, limit: int, cache_dir: str) -> None:
    """Print the mean AUROC over all ways of choosing two of the folder's classes as OOD."""
    names = sorted(each.name for each in folder.iterdir())
    grid = {"cosine": {"label": list(range(len(names)))}}
    options = {"classes": names, "limit": limit, "cache_dir": cache_dir, "bootstrap": 0}
    results = protomask.evaluate(model, None, folder, {"far": far}, detectors=grid, **options)
    own, far_away = (
        np.stack([by_set[name] for by_set in results.scores.values()], axis=1)
        for name in ("id", "far")
    )
    print(f"{folder.name}: {len(own)} images, accuracy {100 * results.accuracy:.1f} %")
    for title, score in SCORES.items():
        aurocs = []
        for unknown in combinations(range(len(names)), 2):
            kept = np.delete(np.arange(len(names)), unknown)
            is_known = np.isin(results.labels, kept)
            known = score(own[is_known][:, kept])
            others = own[~is_known], far_away
            aurocs.append([protomask.ood_metrics(known, score(x[:, kept])).auroc for x in others])
        near_auroc, far_auroc = 100 * np.mean(aurocs, axis=0)
        print(f"  {title}: AUROC {near_auroc:.1f} on near OOD, {far_auroc:.1f} on far OOD")


def main(
    data: Path,
    model: str = "hf:google/siglip-base-patch16-224",
    limit: int = 500,
    cache_dir: str = "~/.cache/protomask",
) -> None:
    results = protomask.evaluate(
        model,
        id="cifar10:test",
        ood=["cifar100:test"],
        classes=CIFAR10,
        limit=limit,
        data_root=data,
        download=False,
        cache_dir=cache_dir,
    )
    print(results)
    for row in results.rows[::2]:
        print(f"{row['detector']}: AUROC from {row['auroc_low']:.1f} to {row['auroc_high']:.1f}")
    for task in ("trash", "flowers"):
        with_pairs_unknown(model, data / task, data / "textures224", limit, cache_dir)


if __name__ == "__main__":
    auto_cli(main)
