"""MaxLogit (Hendrycks et al., 2022): max f. The score is the largest logit."""

from torch import Tensor

from protomask.detectors.base import Detector, Features, register


@register("max_logit")
class MaxLogit(Detector):
    reads_head = False
    reads_level = True
    needs = frozenset[str]()

    def forward(self, features: Features) -> Tensor:
        return features.logits.amax(dim=1)
