"""A percentile of one matrix under each of many scalings, without building any of them."""

import torch
from torch import Tensor


def counts_up_to_percentile(ascending: Tensor, scales: Tensor, percent: float) -> Tensor:
    """For each row s of `scales`, how many entries in each row of `s[:, None] * ascending` are at
    or below that whole matrix's percentile. The rows of `ascending` are sorted, and s >= 0.

    All the percentiles are found together, by bisection.
    """
    rank, scales = int(percent / 100 * (ascending.numel() - 1)), scales.T.contiguous()

    def counts(bounds: Tensor) -> Tensor:
        unscaled = (bounds / scales).nan_to_num(torch.inf)
        return torch.searchsorted(ascending, unscaled, right=True)

    high = 2 * scales.amax(dim=0) * ascending.abs().max()
    low = -high
    for _ in range(64):
        middle = (low + high) / 2
        surplus = counts(middle).sum(dim=0) - (rank + 1)
        low, high = middle.where(surplus <= 0, low), middle.where(surplus >= 0, high)
        if torch.equal(low, high):
            break
    return counts(high).T
