"""Bootstrap replicates of AUROC and FPR95, with the same resamples for every detector.

A resample is stored as a count of how often each image was drawn. The scores are sorted once, so
the metrics of each resample take only a few sums over those counts.
"""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from protomask import limits
from protomask.errors import InputError, check_counts, option
from protomask.evaluation.metrics import most_of

_BLOCK = 125  # This many resamples are processed at a time, which bounds memory.


def check_resamples(count: int) -> None:
    check_counts(0, bootstrap=count)
    if count > limits.RESAMPLES:
        raise InputError(f"{option('bootstrap', count)} is past the limit of {limits.RESAMPLES:,}.")


def replicates(
    scores: Mapping[str, Mapping[str, np.ndarray]],
    count: int,
    seed: int,
    metrics: Sequence[str] = ("fpr95", "auroc"),
) -> dict[tuple[str, str], np.ndarray]:
    """Resample each dataset `count` times (a bootstrap), and compute the metrics on each resample.

    `scores` is indexed as `scores[detector][dataset]`, and the in-distribution dataset is `id`.

    The result maps each (detector, OOD dataset) pair to an array with one row per resample and one
    column per metric.

    Each dataset has its own random stream, so adding or reordering datasets does not change the
    results of the others.
    """
    sizes = {name: len(values) for name, values in next(iter(scores.values())).items()}
    streams = {
        name: np.random.default_rng([seed, zlib.crc32(ascii(name).encode())]) for name in sizes
    }
    places = {detector: _ranks(by_set) for detector, by_set in scores.items()}
    blocks: dict[tuple[str, str], list[Tensor]] = {}
    for start in range(0, count, _BLOCK):
        width = min(_BLOCK, count - start)
        drawn = {name: _draw(streams[name], size, width) for name, size in sizes.items()}
        for detector, (order, by_set) in places.items():
            known = _KnownResamples(drawn["id"].index_select(0, order))
            for name, (lower, upper) in by_set.items():
                columns = [_METRICS[metric](known, lower, upper, drawn[name]) for metric in metrics]
                blocks.setdefault((detector, name), []).append(torch.stack(columns, dim=1))
    return {key: torch.cat(parts).numpy() for key, parts in blocks.items()}


class _KnownResamples:
    """Bootstrap resamples of one detector's in-distribution (ID) scores, for computing metrics.

    `weights_by_rank[i, r]` is the number of times that resample r drew the ID image with the i-th
    lowest score.

    Each method, such as `auroc`, compares these resamples with the resamples of an OOD dataset, and
    returns one value per resample. The methods take three tensors:

    - `lower[j]` is the number of ID images that score below OOD image j, before resampling.
    - `upper[j]` is the same count, but includes ties.
    - `weights[j, r]` is the number of times that resample r drew OOD image j.
    """

    def __init__(self, weights_by_rank: Tensor) -> None:
        self.size, width = weights_by_rank.shape
        #: Row i counts, for each resample, the draws among the i lowest-scoring ID images.
        self.below = torch.zeros(self.size + 1, width)
        torch.cumsum(weights_by_rank, dim=0, out=self.below[1:])
        #: The rank of the score that accepts 95 % of the drawn ID images.
        may_reject = self.size - most_of(self.size)
        self.threshold = torch.from_numpy((self.below.numpy() <= may_reject).sum(axis=0))

    def auroc(self, lower: Tensor, upper: Tensor, weights: Tensor) -> Tensor:
        outranked = self.below.index_select(0, lower)
        tied = (lower != upper).nonzero()[:, 0]
        if len(tied):
            outranked[tied] = (outranked[tied] + self.below[upper[tied]]) / 2
        return 1 - outranked.mul_(weights).sum(dim=0).double() / (self.size * len(weights))

    def fpr95(self, lower: Tensor, upper: Tensor, weights: Tensor) -> Tensor:
        # Only the few images between the lowest and the highest threshold need a comparison each.
        is_always_accepted = upper >= self.threshold.max()
        is_close = (upper >= self.threshold.min()) & ~is_always_accepted
        accepted = is_always_accepted.float() @ weights
        accepted += (weights[is_close] * (upper[is_close, None] >= self.threshold)).sum(dim=0)
        return accepted.double() / len(weights)

    def fpr95_ood_positive(self, lower: Tensor, upper: Tensor, weights: Tensor) -> Tensor:
        ranks, order = upper.sort()
        rejected_ood = weights.index_select(0, order).cumsum(dim=0)
        last_rejected = (rejected_ood < most_of(len(weights))).sum(dim=0)
        rejected_id = self.below.gather(0, ranks[last_rejected][None])[0]
        return rejected_id.double() / self.size


_METRICS = {
    "auroc": _KnownResamples.auroc,
    "fpr95": _KnownResamples.fpr95,
    "fpr95_ood_positive": _KnownResamples.fpr95_ood_positive,
}


def least_margin(images: int) -> float:
    """Return the minimum half-width of a 95 % confidence interval, given the number of images.

    This is the highest error rate that is consistent with seeing no errors on that many images (the
    Clopper-Pearson bound). For 100 images, it is 0.036. Without this minimum, a detector that makes
    no errors would get a bootstrap interval of zero width.
    """
    return 1 - 0.025 ** (1 / images)


def _ranks(by_set: Mapping[str, np.ndarray]) -> tuple[Tensor, dict[str, tuple[Tensor, Tensor]]]:
    """Rank one detector's OOD scores among its in-distribution (ID) scores.

    Return two values. The first holds the indices that sort the ID scores. The second maps each OOD
    dataset to two tensors, `(lower, upper)`. For OOD image j, `lower[j]` is the number of ID scores
    below its score, and `upper[j]` is the number at or below it.
    """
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
