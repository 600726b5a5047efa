"""NNGuide (Park et al., 2023): E(f) times the mean of the k largest cos(h, h_i) E(f_i).

NNGuide weights an image's energy score by its similarity to nearby, confidently classified training
images. h_i and f_i are the features and the logits of training image i.
"""

import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, positive, register


@register("nnguide")
class NNGuide(Detector):
    reads_head = False
    reads_level = True
    needs = frozenset({"sample"})

    def __init__(self, k: int = 10) -> None:
        super().__init__()
        self.k = positive("k", k)

    def fit(self, statistics: Statistics) -> None:
        sample = statistics.sample
        self.k = min(self.k, len(sample.pooled))
        self.keep(bank=F.normalize(sample.pooled) * sample.logits.logsumexp(dim=1, keepdim=True))

    def forward(self, features: Features) -> Tensor:
        guidance = F.linear(F.normalize(features.pooled), self.bank).topk(self.k).values.mean(dim=1)
        return guidance * features.logits.logsumexp(dim=1)
