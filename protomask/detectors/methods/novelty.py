"""Novelty: the lower of two p-values from a Gaussian process on the training features.

One tests the largest class output, and one the distance to the training set;
`fitting/gaussian_process.py` has both. Kemmler, Rodner and Denzler (2010) score one class by such a
process's mean and variance; Bodesheim et al. (2013) take such kernels to several classes.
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
