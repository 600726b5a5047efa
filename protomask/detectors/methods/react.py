"""ReAct (Sun et al., 2021): E(W min(h, clip) + b).

ReAct clips unusually high activations, which OOD images tend to cause, and then takes the energy
score.
"""

from torch import Tensor

from protomask.detectors.base import Features, register
from protomask.detectors.logit import ClippingDetector, Score


@register("react")
class ReAct(ClippingDetector):
    def __init__(self, clip: float | None = None, score: Score = "energy") -> None:
        super().__init__(clip, score, needs_means=False)

    def logits(self, features: Features) -> Tensor:
        return self.head(features.pooled.clamp(max=self.clip))
