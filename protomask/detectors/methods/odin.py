"""ODIN (Liang et al., 2018): max softmax(f(x') / T).

ODIN perturbs the image x by a small gradient step toward the predicted class, which gives x'. The
score is the maximum softmax probability of x' at a high temperature T.
"""

from protomask.detectors.base import register
from protomask.detectors.logit import LogitDetector


@register("odin")
class ODIN(LogitDetector):
    reads_head = False

    def __init__(self, temperature: float = 1000, eps: float = 0.004) -> None:
        super().__init__("odin", temperature, eps)
