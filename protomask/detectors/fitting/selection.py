"""Percentiles of many rescaled versions of one matrix, computed without building those versions."""

import torch
from torch import Tensor


def counts_up_to_percentile(ascending: Tensor, scales: Tensor, percent: float) -> Tensor:
    """Count, in each row of a matrix, the entries at or below a percentile of the whole matrix.

    The count is repeated S times, each time with the rows multiplied by different factors. The
    result is the same as that of this loop:

        for s in range(S):
            matrix = scales[s, :, None] * ascending
            counts[s] = (matrix <= percentile(matrix, percent)).sum(dim=1)

    Unlike the loop, this function uses bisection, and never builds the rescaled matrices.

    Args:
        ascending: An (R, N) matrix whose rows are sorted in ascending order.
        scales: An (S, R) matrix of non-negative factors.
        percent: The percentile, from 0 to 100.

    Returns:
        The counts, with shape (S, R). Entry (s, r) is the count for row r of matrix s.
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
