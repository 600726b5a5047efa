"""Cross-entropy: sum_i w_i (-log softmax(f_i)_{y_i}) / sum_i w_i, where w_i is y_i's weight."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_modules.labels import OUTLIER, are_soft, is_outlier


def cross_entropy(
    logits: Tensor, labels: Tensor, weights: Tensor | None = None, *, label_smoothing: float = 0.0
) -> Tensor:
    """Return the mean cross-entropy, weighted by class as in `torch.nn.CrossEntropyLoss`."""
    if weights is None or labels.is_floating_point():
        return F.cross_entropy(logits, labels, weights, label_smoothing=label_smoothing)
    total = F.cross_entropy(
        logits, labels, weights, reduction="sum", label_smoothing=label_smoothing
    )
    return total / _total_weight(logits, labels, weights)


def cross_entropy_without_outliers(
    logits: Tensor, labels: Tensor, weights: Tensor | None
) -> Tensor:
    """Return the class-weighted mean cross-entropy over the in-distribution images of a batch.

    Outliers are ignored. If the batch has only outliers, the result is 0.
    """
    if are_soft(labels):
        # For soft labels, PyTorch divides by the number of images, and not by their weights.
        total = F.cross_entropy(logits, labels, weights, reduction="sum")
        return total / (~is_outlier(labels)).sum().clamp(min=1)
    total = F.cross_entropy(logits, labels, weights, ignore_index=OUTLIER, reduction="sum")
    return total / _total_weight(logits, labels, weights)


def _total_weight(logits: Tensor, labels: Tensor, weights: Tensor | None) -> Tensor:
    """Return the sum of the class weights of a batch's in-distribution images.

    If the sum is 0, return 1 instead, so that the caller can divide by it.
    """
    if weights is None:
        weights = logits.new_ones(logits.shape[1])
    is_known = labels >= 0
    total = (is_known * weights[labels.long().clamp(min=0)]).sum()
    return torch.where(total > 0, total, 1)
