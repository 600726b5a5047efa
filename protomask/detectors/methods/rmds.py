"""Relative Mahalanobis (Ren et al., 2021): d(h, mu) - min over classes k of d(h, v_k).

d is the squared Mahalanobis distance. The method compares the distance to the nearest class with
the distance under one background Gaussian, which is fitted to all training features.
"""

import torch
from torch import Tensor

from protomask.detectors.base import Features, Statistics, register
from protomask.detectors.methods.mahalanobis import Mahalanobis, whitening


@register("rmds")
class RMDS(Mahalanobis):
    def fit(self, statistics: Statistics) -> None:
        super().fit(statistics)
        background = statistics.remembered(whitening, statistics.covariance, statistics.mean)
        self.keep(torch.float64, background=background)

    def forward(self, features: Features) -> Tensor:
        white = (features.pooled.double() - self.mean) @ self.background
        return super().forward(features) + white.square().sum(dim=1)
