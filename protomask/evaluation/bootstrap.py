"""Bootstrap replicates of AUROC and FPR95, with the same resamples for every detector.

A resample is a count of how often each image was drawn. Scores are sorted once, and each
replicate is then a few sums over those counts.
"""

import zlib
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from protomask import limits
from protomask.errors import InputError, check_counts, option
from protomask.evaluation.metrics import most_of

_BLOCK = 125  # replicates at a time, which bounds memory


def check_resamples(count: int) -> None:
    check_counts(0, bootstrap=count)
    if count > limits.RESAMPLES:
        raise InputError(f"{option('bootstrap', count)} is past the limit of {limits.RESAMPLES:,}.")


def replicates(
    scores: Mapping[str, Mapping[str, np.ndarray]], count: int, seed: int
) -> dict[tuple[str, str], np.ndarray]:
    """For each (detector, OOD set) in `scores[detector][set]`, a `count` x (fpr95, auroc) array.

    Each set has its own random stream, so adding or reordering sets changes no other's result.
    """
    sizes = {name: len(values) for name, values in next(iter(scores.values())).items()}
    streams = {
        name: np.random.default_rng([seed, zlib.crc32(ascii(name).encode())]) for name in sizes
    }
    places = {detector: _places(by_set) for detector, by_set in scores.items()}
    blocks: dict[tuple[str, str], list[Tensor]] = {}
    known = sizes["id"]
    for start in range(0, count, _BLOCK):
        width = min(_BLOCK, count - start)
        drawn = {name: _draw(streams[name], size, width) for name, size in sizes.items()}
        for detector, (order, by_set) in places.items():
            # below[i]: how many drawn ID images are among the i lowest.
            below = torch.zeros(known + 1, width)
            torch.cumsum(drawn["id"].index_select(0, order), dim=0, out=below[1:])
            threshold = torch.from_numpy((below.numpy() <= known - most_of(known)).sum(axis=0))
            for name, (lower, upper) in by_set.items():
                weights, size = drawn[name], sizes[name]
                outranked = below.index_select(0, lower)
                if len(tied := (lower != upper).nonzero()[:, 0]):
                    outranked[tied] = (outranked[tied] + below[upper[tied]]) / 2
                auroc = 1 - outranked.mul_(weights).sum(dim=0).double() / (known * size)
                sure = upper >= threshold.max()
                close = (upper >= threshold.min()) & ~sure
                accepted = sure.float() @ weights
                accepted += (weights[close] * (upper[close, None] >= threshold)).sum(dim=0)
                pair = torch.stack([accepted.double() / size, auroc], dim=1)
                blocks.setdefault((detector, name), []).append(pair)
    return {key: torch.cat(parts).numpy() for key, parts in blocks.items()}


def least_margin(images: int) -> float:
    """A kind of image that is so common can be missed by a sample of so many, once in 40 times.

    Resamples know nothing of it: where all images agree, they would give an interval of no width.
    """
    return 1 - 0.025 ** (1 / images)


def _places(by_set: Mapping[str, np.ndarray]) -> tuple[Tensor, dict[str, tuple[Tensor, Tensor]]]:
    """The ID scores' order, and how many of them lie below, and at or below, each OOD score."""
    known, order = torch.tensor(by_set["id"]).sort()
    novel = {name: torch.tensor(values) for name, values in by_set.items() if name != "id"}
    return order, {
        name: (torch.searchsorted(known, values), torch.searchsorted(known, values, right=True))
        for name, values in novel.items()
    }


def _draw(random: np.random.Generator, size: int, width: int) -> Tensor:
    counts = np.empty((width, size), np.float32)
    for row in counts:
        row[:] = np.bincount(random.integers(size, size=size), minlength=size)
    return torch.from_numpy(counts).T.contiguous()
