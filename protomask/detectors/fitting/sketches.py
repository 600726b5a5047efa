"""Two fixed-size summaries of a data stream: a histogram and a sample. Both merge exactly."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from protomask.data.fingerprints import scramble
from protomask.models.hardware import moved

# Dropping this many of a float32's 32 bits leaves bins that are 0.05 % wide at any scale.
_DROPPED_BITS = 12
_HALF = 2 ** (31 - _DROPPED_BITS)


class Histogram:
    """A histogram of float32 values that is filled batch by batch, to estimate percentiles.

    A value's bin number comes from the leading bits of its binary representation. Every possible
    float thus has a bin, and the range of the values need not be known in advance.
    """

    def __init__(self, device: torch.device) -> None:
        self.counts = torch.zeros(2 * _HALF, dtype=torch.int64, device=device)

    def update(self, values: Tensor) -> None:
        bins = (values.contiguous().view(torch.int32).flatten() >> _DROPPED_BITS).long().add_(_HALF)
        self.counts.scatter_add_(0, bins, bins.new_ones(1).expand_as(bins))

    def percentile(self, percent: float, positive_only: bool = False) -> float:
        """Return a percentile of the counted values, or of the positive ones with `positive_only`.

        The result equals that of `numpy.percentile`, to within the width of a bin.
        """
        raw = self.counts.cpu().numpy()
        # This puts the bins in ascending order of their values.
        counts = np.concatenate([raw[:_HALF][::-1], raw[_HALF:]])
        if positive_only:
            counts[: _HALF + 1] = 0
        ends = counts.cumsum()
        if ends[-1] == 0:
            return 0.0
        rank = percent / 100 * (ends[-1] - 1)
        ranks = np.array([np.floor(rank), np.ceil(rank)])
        bins = np.searchsorted(ends, ranks, side="right")
        within = (ranks - ends[bins] + counts[bins] + 0.5) / counts[bins]
        position = bins + within - _HALF
        magnitude = (np.abs(position) * 2**_DROPPED_BITS).astype(np.uint32).view(np.float32)
        low, high = np.where(np.abs(position) < 1, 0.0, np.sign(position) * magnitude)
        return float(low + (rank - ranks[0]) * (high - low))


class Sample:
    """A pseudo-random sample of per-image data, such as features, collected batch by batch.

    At most `size` images are sampled: those whose index in the dataset has the smallest hash. The
    same images are therefore chosen for any batch size and any order of the batches.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._parts: list[tuple[np.ndarray, dict[str, Tensor]]] = []
        self._held, self._bound = 0, np.iinfo(np.int64).max

    def update(self, positions: np.ndarray, rows: dict[str, Tensor]) -> None:
        wanted = np.flatnonzero(scramble(positions) <= self._bound)
        self._parts.append((positions[wanted], _take(rows, wanted)))
        self._held += len(wanted)
        if self._held > 1.25 * self.size:
            self.rows()

    def merge(self, other: Self, device: torch.device) -> None:
        for positions, rows in other._parts:
            self.update(positions, {name: column.to(device) for name, column in rows.items()})

    def tensors(self) -> list[Tensor]:
        return [column for _, rows in self._parts for column in rows.values()]

    def rows(self) -> dict[str, Tensor]:
        """Return the data of the randomly sampled images, as a dict of tensors.

        Each tensor, such as the features or the labels, has one row per image, in dataset order.
        """
        positions = np.concatenate([part for part, _ in self._parts])
        names = list(self._parts[0][1])
        rows = {name: torch.cat([part.pop(name) for _, part in self._parts]) for name in names}
        keys = scramble(positions)
        # While batches are being added, more than `size` rows may be held. The surplus is discarded
        # here.
        kept = np.argsort(keys)[: self.size]
        if len(kept) == self.size:
            self._bound = keys[kept[-1]]
        kept = kept[np.argsort(positions[kept])]
        self._parts, self._held = [(positions[kept], _take(rows, kept))], len(kept)
        return dict(self._parts[0][1])


def _take(rows: dict[str, Tensor], indices: np.ndarray) -> dict[str, Tensor]:
    index = torch.from_numpy(indices)
    return {name: column[moved(index, column.device)] for name, column in rows.items()}
