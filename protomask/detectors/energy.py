"""Energy (Liu et al., 2020): logsumexp f."""

from protomask.detectors.logit import LogitDetector
from protomask.detectors.registry import register


@register("energy")
class Energy(LogitDetector):
    def __init__(self) -> None:
        super().__init__("energy")
