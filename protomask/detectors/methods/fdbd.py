"""fDBD (Liu and Qin, 2024): the summed distances to the decision boundaries, over |h - mu|.

fDBD measures how far an image's features are from the boundaries between the predicted class and
each other class, relative to their distance from the mean training feature.
"""

import torch
from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, register

#: Up to this many classes, the distances between all pairs of weight rows are precomputed. For more
#: classes, that table would be too large.
_MOST_TABULATED = 2048


@register("fdbd")
class FDBD(Detector):
    needs = frozenset({"means"})

    def fit(self, statistics: Statistics) -> None:
        weight = self.head.weight.double()
        self.keep(mean=statistics.mean)
        if len(weight) > _MOST_TABULATED:
            self.keep(rows=weight)
        else:
            self.keep(inverse_gaps=_inverse(torch.cdist(weight, weight).fill_diagonal_(0)))

    def forward(self, features: Features) -> Tensor:
        top, predicted = features.logits.max(dim=1)
        if hasattr(self, "rows"):
            inverse_gaps = _inverse(torch.cdist(self.rows[predicted], self.rows))
        else:
            inverse_gaps = self.inverse_gaps[predicted]
        distances = (top[:, None] - features.logits) * inverse_gaps
        return distances.sum(dim=1) / (features.pooled - self.mean).norm(dim=1).clamp(min=1e-12)


def _inverse(gaps: Tensor) -> Tensor:
    return torch.where(gaps > 0, 1 / gaps, 0)
