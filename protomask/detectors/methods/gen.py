"""GEN (Liu et al., 2023): minus the sum of (q (1 - q))^gamma over the m largest softmax values q.

The score is a negative generalised entropy, so it is highest for a confident prediction.
"""

import torch
from torch import Tensor

from protomask.detectors.base import Detector, Features, positive, register


@register("gen")
class GEN(Detector):
    reads_head = False
    needs = frozenset[str]()

    def __init__(self, m: int = 100, gamma: float = 0.1) -> None:
        super().__init__()
        self.m, self.gamma = positive("m", m), positive("gamma", gamma)

    def forward(self, features: Features) -> Tensor:
        q = features.logits.double().softmax(dim=1).topk(features.logits.shape[1]).values
        # For a confident top class, 1 - q rounds to 0. The sum of the other probabilities does not.
        rest = torch.cat([q[:, 1:].sum(dim=1, keepdim=True), 1 - q[:, 1:]], dim=1)
        return -((q * rest)[:, : self.m] ** self.gamma).sum(dim=1)
