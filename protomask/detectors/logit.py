"""Base classes of detectors that modify the logits and take their energy, MSP or ODIN score."""

from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, ModelAccess, Statistics, positive
from protomask.errors import InputError
from protomask.models.extraction.features import Features

Score = Literal["energy", "msp", "odin"]
#: The default percentile at which activations are clipped. The customary 90th clips some models so
#: hard that ReAct does worse than the plain energy score.
CLIP_PERCENTILE = 95


class LogitDetector(Detector):
    """A detector that computes the energy, MSP or ODIN score from the model's logits.

    A subclass can override `logits` to change the logits before they are scored.
    """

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
        """Return the scores of the images after ODIN's input perturbation.

        The perturbation is one signed gradient step that raises the predicted class's probability.
        """

        def loss(features: Features) -> Tensor:
            logits = self.logits(features).double() / self.temperature
            return F.cross_entropy(logits, logits.argmax(dim=1), reduction="sum")

        step = self.eps * torch.sign(model.gradient(images, loss))
        return self(model(images - model.step_in_pixels(step)))


class ClippingDetector(LogitDetector):
    """The base class of detectors that clip activations at an upper bound, as ReAct does.

    `clip` is that bound. If it is None, the bound is set to a high percentile of the training
    activations, which adapts it to the scale of each model's activations.
    """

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
    """Return whether the detector's score changes when a constant is added to all logits."""
    return getattr(detector, "score", None) == "energy" or detector.reads_level
