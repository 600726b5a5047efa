"""VRA (Xu et al., 2023), in pytorch-ood's form: E(W clamp(h, low, high) + b).

VRA clips each feature from below and from above, and then takes the energy score. Each feature's
bounds are percentiles of its own values on the training set.
"""

import numpy as np
import torch
from torch import Tensor

from protomask.detectors.base import Features, Statistics, percent, register
from protomask.detectors.logit import LogitDetector
from protomask.errors import InputError


@register("vra")
class VRA(LogitDetector):
    needs = frozenset({"sample"})

    def __init__(self, lower: float = 1, upper: float = 99) -> None:
        super().__init__()
        self.lower, self.upper = percent("lower", lower), percent("upper", upper)
        if lower >= upper:
            raise InputError("lower must be below upper")

    def fit(self, statistics: Statistics) -> None:
        pooled = statistics.stored.pooled.cpu().numpy()
        low, high = torch.from_numpy(np.percentile(pooled, [self.lower, self.upper], axis=0))
        self.keep(low=low, high=high)

    def logits(self, features: Features) -> Tensor:
        return self.head(features.pooled.maximum(self.low).minimum(self.high))
