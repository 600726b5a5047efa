"""Maximum Concept Matching (Ming et al., 2022): max softmax(cos(h, W) / T).

MCM takes the cosine similarity between an image's features and each row of W, and returns the
largest softmax probability of those similarities. In a zero-shot classifier, the rows of W point
along the text embeddings of the class names. In any other classifier, they are the head's weights.
"""

import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, Features, positive, register


@register("mcm")
class MCM(Detector):
    needs = frozenset[str]()

    def __init__(self, temperature: float = 1.0) -> None:
        super().__init__()
        self.temperature = positive("temperature", temperature)

    def forward(self, features: Features) -> Tensor:
        image_directions = F.normalize(features.pooled.double())
        class_directions = F.normalize(self.head.weight.double())
        cosines = image_directions @ class_directions.T
        return (cosines / self.temperature).softmax(dim=1).amax(dim=1)
