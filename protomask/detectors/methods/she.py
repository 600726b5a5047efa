"""SHE (Zhang et al., 2023): the dot product of h with a stored pattern of the predicted class c.

The pattern is the mean h of the training images that are correctly classified as c. A class without
any such image uses v_c instead.
"""

import torch
from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, register


@register("she")
class SHE(Detector):
    reads_head = False
    needs = frozenset({"means", "sample"})

    def fit(self, statistics: Statistics) -> None:
        means, sample, labels = statistics.class_means, statistics.sample, statistics.sample_labels
        is_right = (sample.logits.argmax(dim=1) == labels).double()[:, None]
        sums = torch.zeros_like(means).index_add(0, labels, is_right * sample.pooled)
        counts = torch.zeros_like(means[:, :1]).index_add(0, labels, is_right)
        self.keep(patterns=torch.where(counts > 0, sums / counts, means))

    def forward(self, features: Features) -> Tensor:
        return (features.pooled * self.patterns[features.logits.argmax(dim=1)]).sum(dim=1)
