"""KNN (Sun et al., 2022): minus the distance to the k-th nearest training feature.

An image scores high if training images lie close to it. All features are L2-normalised first.
"""

import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, positive, register


@register("knn")
class KNN(Detector):
    reads_head = False
    needs = frozenset({"sample"})

    def __init__(self, k: int | None = None) -> None:
        super().__init__()
        self.k = positive("k", k)

    def fit(self, statistics: Statistics) -> None:
        bank = F.normalize(statistics.stored.pooled)
        # The default k is small enough that an ID image's k-th neighbour should be of its own
        # class.
        usual = min(max(len(bank) // (2 * len(self.head.weight)), 1), 50)
        self.k = min(self.k or usual, len(bank))
        self.keep(bank=bank, half_squares=bank.square().sum(dim=1) / 2)

    def forward(self, features: Features) -> Tensor:
        unit = F.normalize(features.pooled)
        nearest = F.linear(unit, self.bank, -self.half_squares).topk(self.k).indices[:, -1]
        return -(unit - self.bank[nearest]).norm(dim=1)
