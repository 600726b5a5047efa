"""GradNorm (Huang et al., 2021): |softmax(f / T) - 1 / C|_1 |h|_1 / T.

GradNorm takes the cross-entropy between the softmax and the uniform distribution over the C
classes. The score is the L1 norm of that loss's gradient with respect to W, which tends to be
larger for in-distribution images. T is the temperature.
"""

from torch import Tensor

from protomask.detectors.base import Detector, Features, positive, register


@register("gradnorm")
class GradNorm(Detector):
    needs = frozenset[str]()

    def __init__(self, temperature: float = 1.0) -> None:
        super().__init__()
        self.temperature = positive("temperature", temperature)

    def forward(self, features: Features) -> Tensor:
        softmax = (features.logits.double() / self.temperature).softmax(dim=1)
        from_uniform = (softmax - 1 / softmax.shape[1]).abs().sum(dim=1)
        return from_uniform * features.pooled.abs().sum(dim=1) / self.temperature
