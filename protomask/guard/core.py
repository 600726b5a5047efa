"""All that a guard consists of, and its way from a batch to verdicts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from protomask.data.streams import as_batch, warn_if_raw
from protomask.detectors.base import Detector
from protomask.detectors.panel import Panel
from protomask.errors import InputError, reason
from protomask.evaluation.evaluator import Evaluator, Run
from protomask.evaluation.inversion import warn_if_inverted
from protomask.evaluation.steps import Scored
from protomask.guard import conformal
from protomask.guard.doubts import profile_of, warn_of_doubts
from protomask.guard.identity import Identity
from protomask.models.backbones import Description
from protomask.models.hardware import device_of, moved
from protomask.models.passes import MODEL_ERRORS


class Verdict(NamedTuple):
    """One entry an image, on the model's device; on the CPU if that lacks float64."""

    #: The model's own predicted class.
    label: Tensor
    #: Higher for in-distribution input.
    score: Tensor
    #: For in-distribution input, at most x with probability at most x.
    p_value: Tensor
    is_ood: Tensor


class Core(nn.Module):
    """With a `description`, the model can be rebuilt, and its weights are saved too."""

    #: The held-out scores, sorted.
    calibration: Tensor

    def __init__(
        self,
        panel: Panel,
        fitted_on: Tensor,
        input_shape: Sequence[int],
        classes: Sequence[str] | None = None,
        description: Description | None = None,
        profile: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.panel, self.fitted_on, self.description = panel, fitted_on, description
        self.input_shape = tuple(map(int, input_shape))
        self.classes = None if classes is None else tuple(map(str, classes))
        self.tpr: float | None = None
        self.confidence: float | None = None
        self.rank, self.profile, self._looked = 0, profile, False
        self.register_buffer("calibration", panel.extractor.head.bias.new_empty(0).double())
        self.identity = Identity(panel.extractor, self.input_shape)

    @classmethod
    def fitted(
        cls, run: Run, evaluator: Evaluator, sample: Tensor, description: Description | None = None
    ) -> "Core":
        """From a run over the training set, and a `sample` of its images to try the detector on."""
        run.statistics.check_accuracy()
        profile = profile_of(run.statistics, warn_if_inverted(run.panel, sample).pooled)
        shape = evaluator.backbone.input_shape
        return cls(run.panel, run.fitted_on, shape, evaluator.classes, description, profile)

    @property
    def model(self) -> nn.Module:
        return self.panel.extractor.model

    @property
    def detector(self) -> Detector:
        return next(iter(self.panel.detectors.values()))

    @property
    def threshold(self) -> float | None:
        return float(self.calibration[self.rank - 1]) if self.rank else None

    def calibrate(self, held_out: Scored, tpr: float, confidence: float | None) -> None:
        total = len(held_out.scores)
        conformal.threshold_rank(total, tpr, confidence)
        self.panel.by_detector(held_out.scores, "calibration")  # refuses NaN
        warn_of_doubts(
            held_out, self.fitted_on, self.profile, len(self.panel.extractor.head.weight)
        )
        self.set_threshold(held_out.scores[:, 0].sort().values, tpr, confidence)

    def set_threshold(self, ascending: Tensor, tpr: float, confidence: float | None) -> None:
        self.rank = conformal.threshold_rank(len(ascending), tpr, confidence)
        self.calibration = ascending.to(self.calibration.device)
        self.tpr, self.confidence = float(tpr), confidence and float(confidence)

    def prepared(self, images: Any) -> Tensor:
        """Any images as a batch on the model's device."""
        device = self.ready()
        batch = as_batch(images, self.panel.transform)
        if batch.ndim == 4 and batch.shape[1] != self.input_shape[0]:
            raise InputError(
                f"The model takes N x {self.input_shape[0]} x H x W, not {tuple(batch.shape)}."
            )
        if batch.is_cpu or not self._looked:  # on a GPU, looking makes the host wait
            self._looked = self._looked or batch.is_floating_point()
            warn_if_raw(batch, self.panel.transform)
        return moved(batch, device)

    @torch.no_grad()
    def classify(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Labels and scores."""
        if not torch.compiler.is_exporting() and len(images) == 0:
            return self.calibration[:0].long(), self.calibration[:0]
        try:
            features = self.panel.extract(images)
        except MODEL_ERRORS as error:
            if torch.compiler.is_exporting() or images.shape[1:] == self.input_shape:
                raise
            given, fitted = (" x ".join(map(str, s)) for s in (images.shape[1:], self.input_shape))
            raise InputError(
                f"The model fails on images of {given}; it was fitted on {fitted}: {reason(error)}."
            ) from error
        return features.logits.argmax(dim=1), self.panel(features, images)[:, 0]

    def forward(self, images: Tensor) -> Verdict:
        label, score = self.classify(images)
        # Counting, not searching: ONNX has no search, and a NaN score then counts as OOD.
        at_most = (self.calibration <= score[:, None]).sum(dim=1)
        p_value = (1 + at_most).double() / (len(self.calibration) + 1)
        return Verdict(label, score, p_value, at_most < self.rank)

    def require_calibration(self) -> None:
        if not self.rank:
            raise InputError("This guard has no threshold yet. Call calibrate(held_out_loader).")

    def ready(self) -> torch.device:
        """Refuse changed weights, follow a model that was moved alone, and give its device."""
        self.identity.check()
        self._follow_model()
        return device_of(self.model)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to`, `cuda` and `half` act on the model. Cast weights are still the fitted ones."""
        self.identity.check()
        types = [tensor.dtype for tensor in self.identity.tensors]
        self.panel._apply(fn, recurse)
        self.identity.watch()
        if types != [tensor.dtype for tensor in self.identity.tensors]:
            self.identity.renew()
        self._follow_model()
        return self

    def _follow_model(self) -> None:
        device = self.panel.follow_model()
        if self.calibration.device != device:
            self.calibration = self.calibration.to(device)
