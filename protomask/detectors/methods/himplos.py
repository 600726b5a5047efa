"""HIMPLoS (Sun, Qiu, Tan, Zheng and Wang): E(cos(h, v_c) (W min(m_c h, clip) + b)).

Each part switches off alone: masking with p = 0, ReAct with clip = inf, and smoothing by its name.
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
