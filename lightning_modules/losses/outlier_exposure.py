"""Outlier Exposure (Hendrycks et al., 2019), which trains for a uniform softmax on outliers.

mean_ID cross-entropy + weight mean_outliers (logsumexp f - mean f)
"""

from torch import Tensor

from lightning_modules.labels import is_outlier
from lightning_modules.losses.cross_entropy import cross_entropy_without_outliers


def outlier_exposure(
    logits: Tensor, labels: Tensor, weights: Tensor | None = None, *, weight: float = 0.5
) -> Tensor:
    to_uniform = mean_where(is_outlier(labels), logits.logsumexp(dim=1) - logits.mean(dim=1))
    return cross_entropy_without_outliers(logits, labels, weights) + weight * to_uniform


def mean_where(mask: Tensor, values: Tensor) -> Tensor:
    """Return the mean of the values that the mask selects, or 0 if it selects none."""
    # Indexing with the mask would make the CPU wait for the GPU.
    return (mask * values).sum() / mask.sum().clamp(min=1)
