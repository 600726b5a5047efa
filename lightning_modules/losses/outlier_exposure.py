"""Outlier Exposure (Hendrycks et al., 2019), which pulls an outlier's softmax to the uniform.

mean_ID cross-entropy + weight mean_outliers (logsumexp f - mean f)
"""

import torch.nn.functional as F
from torch import Tensor


def outlier_exposure(
    logits: Tensor, labels: Tensor, weights: Tensor | None = None, *, weight: float = 0.5
) -> Tensor:
    to_uniform = mean_where(labels < 0, logits.logsumexp(dim=1) - logits.mean(dim=1))
    return F.cross_entropy(logits, labels, weights, ignore_index=-1) + weight * to_uniform


def mean_where(mask: Tensor, values: Tensor) -> Tensor:
    """0 if there are none. Indexing by the mask would wait for the device."""
    return (mask * values).sum() / mask.sum().clamp(min=1)
