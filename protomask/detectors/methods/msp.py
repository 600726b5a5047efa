"""MSP (Hendrycks and Gimpel, 2017): max softmax f.

The score is the maximum softmax probability, which is the model's confidence in its prediction.
"""

from protomask.detectors.base import register
from protomask.detectors.logit import LogitDetector


@register("msp")
class MSP(LogitDetector):
    reads_head = False

    def __init__(self) -> None:
        super().__init__("msp")
