"""SHE (Zhang et al., 2023): h times the mean h of the training images rightly classified as c.

A class that has no such image takes v_c.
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
