"""DICE (Sun and Li, 2022): E(W' h + b), where W' keeps the weights with the largest W mu.

DICE zeroes the p % of the head's weights that contribute least to the logits of the mean training
feature, and then takes the energy score.
"""

import math

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Features, Statistics, percent, register
from protomask.detectors.logit import ClippingDetector


@register("dice_react")
class DICEReAct(ClippingDetector):
    """A detector that combines DICE and ReAct.

    ReAct clips the activations, and DICE sets the head's least important weights to 0. The score is
    the energy score of the resulting logits.

    A weight's importance is its value times the mean training activation that it multiplies. That
    mean is taken before clipping.
    """

    def __init__(self, p: float = 90, clip: float | None = None) -> None:
        super().__init__(clip)
        self.p = percent("p", p)

    def fit(self, statistics: Statistics) -> None:
        super().fit(statistics)
        contribution = self.head.weight * statistics.mean
        threshold = float(np.percentile(contribution.cpu().numpy(), self.p))
        self.keep(sparse_weight=self.head.weight * (contribution > threshold))

    def logits(self, features: Features) -> Tensor:
        return F.linear(features.pooled.clamp(max=self.clip), self.sparse_weight, self.head.bias)


@register("dice")
class DICE(DICEReAct):
    def __init__(self, p: float = 90) -> None:
        super().__init__(p, clip=math.inf)
