"""ViM (Wang et al., 2022): E(f) - alpha |the part of h - o outside its top d directions|.

ViM lowers the energy score by the norm of the features outside the training set's d-dimensional
principal subspace. The origin o is -pinv(W) b, and alpha scales that norm to match the logits.
"""

import torch
from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, positive, register
from protomask.errors import InputError


@register("vim")
class ViM(Detector):
    reads_level = True
    needs = frozenset({"covariance", "sample"})

    def __init__(self, d: int | None = None) -> None:
        super().__init__()
        self.d = positive("d", d)

    def fit(self, statistics: Statistics) -> None:
        width = self.head.weight.shape[1]
        self.d = self.d or width // 2
        if self.d >= width:
            raise InputError(f"d must be below the model's {width} features, not {self.d}.")
        origin = -torch.linalg.pinv(self.head.weight.double()) @ self.head.bias.double()
        offset = statistics.mean - origin
        _, directions = torch.linalg.eigh(statistics.covariance + torch.outer(offset, offset))
        self.keep(torch.float64, origin=origin, residual=directions[:, : width - self.d])
        sample = statistics.sample
        norm = torch.cat([self._residual(part) for part in sample.pooled.split(4096)]).mean()
        self.keep(torch.float64, alpha=sample.logits.amax(dim=1).mean() / norm.clamp(min=1e-12))

    def forward(self, features: Features) -> Tensor:
        return features.logits.double().logsumexp(1) - self.alpha * self._residual(features.pooled)

    def _residual(self, pooled: Tensor) -> Tensor:
        return ((pooled.double() - self.origin) @ self.residual).norm(dim=1)
