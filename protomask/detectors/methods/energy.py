"""Energy (Liu et al., 2020): logsumexp f.

The score is a smooth maximum of the logits, which tends to be higher for in-distribution images.
"""

from protomask.detectors.base import register
from protomask.detectors.logit import LogitDetector


@register("energy")
class Energy(LogitDetector):
    score_spread = "short_tailed"
    reads_head = False

    def __init__(self) -> None:
        super().__init__("energy")
