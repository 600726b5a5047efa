"""Mahalanobis++ (Müller and Hein, 2025): the Mahalanobis score of h / |h|.

The features are L2-normalised before the Gaussians are fitted and before distances are measured.
"""

import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Features, Statistics, register
from protomask.detectors.methods.mahalanobis import Mahalanobis


@register("mahalanobis_pp")
class MahalanobisPP(Mahalanobis):
    needs = frozenset({"unit"})

    def fit(self, statistics: Statistics) -> None:
        super().fit(statistics.unit)

    def forward(self, features: Features) -> Tensor:
        return super().forward(features._replace(pooled=F.normalize(features.pooled.double())))
