"""HIMPLoS (Sun, Qiu, Tan, Zheng and Wang): E(cos(h, v_c) (W min(m_c h, clip) + b)).

HIMPLoS changes the logits in three steps, and then takes their energy score:

- Masking keeps only the features with the largest head weights for the predicted class. m_c is that
  mask, and `p=0` turns it off.
- ReAct clips the activations. `clip=inf` turns it off.
- Logit smoothing scales the logits by the cosine similarity between the features and the predicted
  class's mean. `smoothing=False` turns it off.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Features, Statistics, percent, register
from protomask.detectors.logit import ClippingDetector, Score


@register("himplos")
class HIMPLoS(ClippingDetector):
    score_spread = "short_tailed"

    def __init__(
        self,
        p: float = 60,
        clip: float | None = None,
        smoothing: bool = True,
        score: Score = "energy",
    ) -> None:
        super().__init__(clip, score, needs_means=smoothing)
        self.p, self.smoothing = percent("p", p), smoothing

    def fit(self, statistics: Statistics) -> None:
        super().fit(statistics)
        weight = self.head.weight
        width = weight.shape[1]
        k = width - math.ceil(self.p * (width - 1) / 100)
        largest = weight.argsort(dim=1, descending=True, stable=True)[:, :k]
        self.keep(mask=torch.zeros_like(weight).scatter(1, largest, 1))
        if self.smoothing:
            self.keep(prototypes=statistics.class_means)

    def logits(self, features: Features) -> Tensor:
        predicted = features.logits.argmax(dim=1)
        kept = (features.pooled * self.mask[predicted]).clamp(max=self.clip)
        if not self.smoothing:
            return self.head(kept)
        similarity = F.cosine_similarity(features.pooled, self.prototypes[predicted])
        return similarity[:, None] * self.head(kept)
