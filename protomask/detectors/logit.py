"""Detectors that change the logits, and the three ways of turning logits into a score."""

from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, ModelAccess, Statistics, positive
from protomask.errors import InputError
from protomask.models.extraction.features import Features

Score = Literal["energy", "msp", "odin"]
#: The customary 90th cuts so deep into some models' activations that ReAct falls behind energy.
CLIP_PERCENTILE = 95


class LogitDetector(Detector):
    needs = frozenset[str]()

    def __init__(
        self, score: Score = "energy", temperature: float = 1000, eps: float = 0.004
    ) -> None:
        super().__init__()
        if not 0 <= eps <= 1:
            raise InputError(f"eps is a step in [0, 1] pixel units, not {eps}")
        self.score, self.temperature, self.eps = score, positive("temperature", temperature), eps

    def logits(self, features: Features) -> Tensor:
        return features.logits

    def forward(self, features: Features) -> Tensor:
        # In float32, the softmax of a quarter of CIFAR-10's test images rounds to 1.
        logits = self.logits(features).double()
        if self.score == "energy":
            return logits.logsumexp(dim=1)
        return (logits / (self.temperature if self.score == "odin" else 1)).softmax(1).amax(1)

    @property
    def reads_images(self) -> bool:
        return self.score == "odin"

    def score_images(self, images: Tensor, features: Features, model: ModelAccess) -> Tensor:
        """Score the images after ODIN's step, which raises the predicted class's softmax."""

        def loss(features: Features) -> Tensor:
            logits = self.logits(features).double() / self.temperature
            return F.cross_entropy(logits, logits.argmax(dim=1), reduction="sum")

        step = self.eps * torch.sign(model.gradient(images, loss))
        return self(model(images - model.step_in_pixels(step)))


class ClippingDetector(LogitDetector):
    """A clip belongs to a model's activation scale, so by default it is read from that."""

    def __init__(
        self, clip: float | None, score: Score = "energy", needs_means: bool = True
    ) -> None:
        super().__init__(score)
        self.clip = positive("clip", clip)
        self.needs = frozenset({"means"} if needs_means else ())
        if clip is None:
            self.needs |= {"percentiles"}

    def fit(self, statistics: Statistics) -> None:
        if self.clip is None:
            self.clip = max(statistics.percentile(CLIP_PERCENTILE), torch.finfo().tiny)


def takes_odin_step(detector: Detector) -> bool:
    return isinstance(detector, LogitDetector) and detector.score == "odin"


def reads_level(detector: Detector) -> bool:
    """Whether the score rises with the logits themselves, not only with their differences."""
    return getattr(detector, "score", None) == "energy" or detector.reads_level
