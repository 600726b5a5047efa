"""Energy-bounded learning (Liu et al., 2020), with the energy E = -logsumexp f.

mean_ID cross-entropy + weight (mean_ID relu(E - m_in)^2 + mean_outliers relu(m_out - E)^2)
"""

import torch.nn.functional as F
from torch import Tensor

from lightning_modules.labels import is_outlier
from lightning_modules.losses.cross_entropy import cross_entropy_without_outliers
from lightning_modules.losses.outlier_exposure import mean_where


def energy_margin(
    logits: Tensor,
    labels: Tensor,
    weights: Tensor | None = None,
    *,
    weight: float = 0.1,
    m_in: float = -25,
    m_out: float = -7,
) -> Tensor:
    energy = -logits.logsumexp(dim=1)
    outliers = is_outlier(labels)
    too_high = mean_where(~outliers, F.relu(energy - m_in).square())
    too_low = mean_where(outliers, F.relu(m_out - energy).square())
    return cross_entropy_without_outliers(logits, labels, weights) + weight * (too_high + too_low)
