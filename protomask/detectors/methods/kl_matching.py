"""KL-Matching (Hendrycks et al., 2022): minus the least KL(softmax f || d_k) over the classes.

The score is high if an image's softmax resembles the typical softmax of some class. d_k is the mean
softmax of the training images that are predicted as class k.
"""

import torch
from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, register


@register("kl_matching")
class KLMatching(Detector):
    reads_head = False
    needs = frozenset({"sample"})

    def fit(self, statistics: Statistics) -> None:
        softmax = statistics.sample.logits.double().softmax(dim=1)
        present, groups = softmax.argmax(dim=1).unique(return_inverse=True)
        sums = softmax.new_zeros(len(present), softmax.shape[1]).index_add(0, groups, softmax)
        typical = sums / sums.sum(dim=1, keepdim=True)
        self.keep(torch.float64, log_typical=typical.clamp(min=1e-300).log())

    def forward(self, features: Features) -> Tensor:
        logs = features.logits.double().log_softmax(dim=1)
        softmax = logs.exp()
        return (softmax @ self.log_typical.T).amax(dim=1) - (softmax * logs).sum(dim=1)
