"""NCI (Liu and Qin, 2025): (h - mu) W_c / |h - mu| + alpha |h|_1.

NCI measures how well the centred features align with the predicted class's weight vector, and adds
a multiple of the features' L1 norm.
"""

import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, register


@register("nci")
class NCI(Detector):
    needs = frozenset({"means"})

    def __init__(self, alpha: float = 0.0) -> None:
        super().__init__()
        self.alpha = alpha

    def fit(self, statistics: Statistics) -> None:
        self.keep(mean=statistics.mean)

    def forward(self, features: Features) -> Tensor:
        weights = self.head.weight[features.logits.argmax(dim=1)]
        proximity = (F.normalize(features.pooled - self.mean) * weights).sum(dim=1)
        return proximity + self.alpha * features.pooled.abs().sum(dim=1)
