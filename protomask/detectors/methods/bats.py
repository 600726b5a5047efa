"""BATS (Zhu et al., 2022): E(W clamp(h, mu - width sigma, mu + width sigma) + b).

BATS clips each feature to its typical range on the training set, and then takes the energy score.
sigma is the feature's standard deviation on the training set.
"""

from torch import Tensor

from protomask.detectors.base import Features, Statistics, positive, register
from protomask.detectors.logit import LogitDetector


@register("bats")
class BATS(LogitDetector):
    needs = frozenset({"means"})

    def __init__(self, width: float = 1.0) -> None:
        super().__init__()
        self.width = positive("width", width)

    def fit(self, statistics: Statistics) -> None:
        reach = (self.width * statistics.std).nan_to_num()
        self.keep(low=statistics.mean - reach, high=statistics.mean + reach)

    def logits(self, features: Features) -> Tensor:
        return self.head(features.pooled.maximum(self.low).minimum(self.high))
