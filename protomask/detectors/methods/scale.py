"""SCALE (Xu et al., 2024): E(W h exp(r) + b), with r = sum of h / sum of its largest entries.

SCALE multiplies an image's activations by a factor that depends on how concentrated they are, and
then takes the energy score. The largest entries are those above the p-th percentile of h.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Features, Statistics, UnsuitedModelError, percent, register
from protomask.detectors.logit import LogitDetector


@register("scale")
class SCALE(LogitDetector):
    needs = frozenset({"means"})

    def __init__(self, p: float = 85) -> None:
        super().__init__()
        self.p = percent("p", p)

    def fit(self, statistics: Statistics) -> None:
        if statistics.minimum < 0:
            raise UnsuitedModelError(
                "It scales by a ratio of sums that has no meaning for signed features, "
                f"and this model's go down to {statistics.minimum:.3g}."
            )

    def shaped(self, pooled: Tensor, largest: Tensor) -> Tensor:
        return pooled

    def logits(self, features: Features) -> Tensor:
        pooled = features.pooled.double()
        width = pooled.shape[1]
        top = pooled.topk(max(width - round(width * self.p / 100), 1))
        ratio = pooled.sum(dim=1) / top.values.sum(dim=1).clamp(min=torch.finfo().tiny)
        scaled = self.shaped(pooled, top.indices) * ratio.exp()[:, None]
        return F.linear(scaled, self.head.weight.double(), self.head.bias.double())
