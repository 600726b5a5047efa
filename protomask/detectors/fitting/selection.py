"""Percentiles of many rescaled versions of one matrix, computed without building those versions."""

import torch
from torch import Tensor


def counts_up_to_percentile(ascending: Tensor, scales: Tensor, percent: float) -> Tensor:
    """Count, per row, the entries of a rescaled matrix that are at or below its percentile.

    Each row s of `scales` defines the matrix `s[:, None] * ascending`. The percentile is taken over
    that whole matrix. The percentiles of all these matrices are found together, by bisection.

    Args:
        ascending: An (R, N) matrix whose rows are sorted in ascending order.
        scales: An (S, R) matrix of non-negative factors.
        percent: The percentile, from 0 to 100.

    Returns:
        The counts, with shape (S, R).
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
