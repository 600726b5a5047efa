"""Novelty: the lower of two p-values from a Gaussian process on the training features.

One p-value tests whether the image clearly belongs to some class. The other tests whether it is
near the training set. `fitting/gaussian_process.py` implements both.

Kemmler, Rodner and Denzler (2010) score a single class by the mean and the variance of such a
process. Bodesheim et al. (2013) extend such kernel methods to several classes.
"""

from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, register
from protomask.detectors.fitting.gaussian_process import GaussianProcess


@register("novelty")
class NoveltyDetector(Detector):
    score_spread = "short_tailed"
    reads_head = False
    needs = frozenset({"sample"})

    def __init__(self) -> None:
        super().__init__()
        self.process = GaussianProcess()

    def fit(self, statistics: Statistics) -> None:
        self.process.fit(statistics.stored.pooled, statistics.sample_labels)

    def forward(self, features: Features) -> Tensor:
        return self.process(features.pooled)
