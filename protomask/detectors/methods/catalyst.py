"""Catalyst: ReAct's score times the mean over channels of min(spatial maximum, cap).

Catalyst weights ReAct's score by the peak activations of the last feature map, which average
pooling discards.
"""

import numpy as np
from torch import Tensor

from protomask.detectors.base import Features, Statistics, positive, register
from protomask.detectors.methods.react import ReAct

CAP_PERCENTILE = 99


@register("catalyst")
class Catalyst(ReAct):
    def __init__(self, cap: float | None = None, clip: float | None = None) -> None:
        super().__init__(clip)
        self.cap = positive("cap", cap)
        self.needs = self.needs | ({"peaks", "sample"} if cap is None else {"peaks"})

    def fit(self, statistics: Statistics) -> None:
        super().fit(statistics)
        if self.cap is None:
            peaks = statistics.sample.peaks
            assert peaks is not None
            self.cap = max(float(np.percentile(peaks.cpu().numpy(), CAP_PERCENTILE)), 1e-30)

    def forward(self, features: Features) -> Tensor:
        assert features.peaks is not None
        return features.peaks.clamp(max=self.cap).mean(dim=1) * super().forward(features)
