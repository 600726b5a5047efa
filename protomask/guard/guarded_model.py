"""All that a guard consists of, and its way from a batch to verdicts."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import as_batch, warn_if_raw
from protomask.data.splits.objects import one_of_each
from protomask.detectors.base import Detector
from protomask.detectors.panel import Panel
from protomask.engine.scorer import Scored, Scorer
from protomask.errors import InputError, reason, some, warn
from protomask.guard import conformal
from protomask.guard.checks import profile_of, warn_if_unsuitable
from protomask.guard.identity import Identity
from protomask.guard.inversion import warn_if_inverted
from protomask.guard.neighbours import TrainingPictures
from protomask.guard.thresholds import Thresholds
from protomask.models.backbones import ModelSpec
from protomask.models.extraction.features import Extractor, Features
from protomask.models.fast.channels_last import gains_by_channels_last
from protomask.models.hardware import device_of, moved
from protomask.models.passes import MODEL_ERRORS
from protomask.tracing import is_exporting


class Verdict(NamedTuple):
    """What a guard says of a batch: tensors with one entry an image.

    They are on the model's device, or on the CPU if that lacks float64.

    Attributes:
        label: The model's own predicted class; -1 from a guard that knows no classes.
        score: Higher for in-distribution input.
        p_value: For in-distribution input, at most x with probability at most x.
        is_ood: Whether the score is below the threshold.

    Examples:
        >>> label, score, p_value, is_ood = protomask.load("shipped.guard")(["other/000.png"])
        >>> bool(p_value < 0.05)
        True
    """

    label: Tensor
    score: Tensor
    p_value: Tensor
    is_ood: Tensor


class GuardedModel(nn.Module):
    """With a `spec`, the model can be rebuilt, so that a file may hold its weights."""

    def __init__(
        self,
        panel: Panel,
        fitted_on: Tensor,
        input_shape: Sequence[int],
        classes: Sequence[str] | None = None,
        spec: ModelSpec | None = None,
        profile: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.panel, self.fitted_on, self.spec = panel, fitted_on, spec
        self.input_shape = tuple(map(int, input_shape))
        self.classes = None if classes is None else tuple(map(str, classes))
        self.profile, self._looked = profile, False
        self._device: torch.device | None = None
        self.thresholds: Thresholds | None = None
        #: By OOD set that calibration tried: its images, the share rejected, and its interval.
        self.catches: dict[str, dict[str, float]] = {}
        #: The file that it came from, and whether that held the weights.
        self.path: Path | None = None
        self.holds_weights = False
        #: What its promise counts: `images`, or `objects` where those were known.
        self.unit = "images"
        #: The forms in which the model ran for calibration, and why no faster one did.
        self.backbone_path: dict[str, str] = {}
        #: False for a guard that has learnt one class, or no labels: its head means nothing.
        self.has_classes = True
        self.pictures: TrainingPictures | None = None
        #: To look for siblings in: the training set, and until calibration its features and labels.
        self.training_images: ImageSet | None = None
        self.training_rows: tuple[Tensor, Tensor] | None = None
        self.identity = Identity(panel.extractor, self.input_shape)
        answer = self.identity.answer
        if answer and gains_by_channels_last(panel.extractor, self.input_shape, answer[0]):
            panel.extractor.channels_last = self.input_shape

    @classmethod
    def fitted(cls, scorer: Scorer, sample: Tensor) -> "GuardedModel":
        """From a fit, and a `sample` of the training images to try the detector on."""
        statistics, backbone = scorer.statistics, scorer.backbone
        statistics.check_accuracy()
        plain = Extractor(backbone.model, backbone.extractor.layout, backbone.extractor.head)
        panel = Panel(plain, scorer.panel.detectors, backbone.transform)
        profile = profile_of(warn_if_inverted(panel, sample).pooled, statistics)
        guard = cls(
            panel, scorer.fitted_on, backbone.input_shape, backbone.classes, backbone.spec, profile
        )
        if "sample" in panel.needs:
            rows = statistics.sample
            guard.training_rows = rows.pooled.cpu(), rows.logits.argmax(dim=1).cpu()
        return guard

    @property
    def model(self) -> nn.Module:
        return self.panel.extractor.model

    @property
    def detector(self) -> Detector:
        return next(iter(self.panel.detectors.values()))

    @property
    def names(self) -> tuple[str, ...]:
        return self.classes or tuple(map(str, range(len(self.panel.extractor.head.weight))))

    def calibrate(
        self,
        scored: Mapping[str, Scored],
        tpr: float,
        confidence: float | None,
        per_class: bool,
        objects: np.ndarray | None,
    ) -> None:
        """On the set `id`. The others are OOD: they are only counted, and move no threshold."""
        held_out, count, unit = scored["id"], len(self.names), "images"
        if objects is not None and len(set(objects)) < len(objects):
            # Pictures of one object are not independent, so only one of them may count.
            counted = one_of_each(objects)
            held_out = Scored(*(column[counted] for column in held_out))
            unit = "objects"
        conformal.threshold_rank(len(held_out.scores), tpr, confidence, unit)
        for name, rows in scored.items():  # which refuses NaN
            self.panel.by_detector(rows.scores, "calibration" if name == "id" else name)
        warn_if_unsuitable(held_out, self.fitted_on, self.profile, count)
        thresholds = Thresholds(
            held_out.scores[:, 0], held_out.predicted, count, tpr, confidence, per_class
        )
        few = thresholds.too_few(self.names) if per_class else []
        if few:
            shared = "take the common one" if thresholds.groups.min() < 0 else "share one"
            warn(
                f"A class needs {conformal.images_needed(tpr, confidence)} calibration {unit} "
                f"predicted as it for a threshold of its own. These {shared}, and have "
                f"no promise of their own: {some(few, 20)}."
            )
        self.catches = {
            name: _caught(thresholds, rows) for name, rows in scored.items() if name != "id"
        }
        self.thresholds, self.unit = thresholds, unit
        self._follow_model()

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
    def extract(self, images: Tensor) -> Features:
        if not is_exporting() and len(images) == 0:
            head = self.panel.extractor.head
            return Features(head.weight[:0], head(head.weight[:0]))
        try:
            return self.panel.extract(images)
        except MODEL_ERRORS as error:
            if is_exporting() or images.shape[1:] == self.input_shape:
                raise
            given, fitted = (" x ".join(map(str, s)) for s in (images.shape[1:], self.input_shape))
            raise InputError(
                f"The model fails on images of {given}; it was fitted on {fitted}: {reason(error)}."
            ) from error

    @torch.no_grad()
    def score(self, images: Tensor, features: Features | None = None) -> Tensor:
        return self.panel(features or self.extract(images), images)[:, 0]

    def forward(self, images: Tensor, features: Features | None = None) -> Verdict:
        """`features` are those of the `images`, if a faster form of the model has given them."""
        thresholds, features = self.calibrated(), features or self.extract(images)
        label, score = features.logits.argmax(dim=1), self.score(images, features)
        p_value, is_ood = thresholds(label, score)
        return Verdict(
            label if self.has_classes else torch.full_like(label, -1), score, p_value, is_ood
        )

    def calibrated(self) -> Thresholds:
        if self.thresholds is None:
            raise InputError("This guard has no threshold yet. Call calibrate(held_out_loader).")
        return self.thresholds

    def ready(self) -> torch.device:
        """Refuse changed weights, follow a model that was moved alone, and give its device."""
        self.identity.check()
        device = device_of(self.model)
        if device != self._device:
            self._follow_model()
        return device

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
        self._device, device = device_of(self.model), self.panel.follow_model()
        if self.thresholds is not None and self.thresholds.scores.device != device:
            self.thresholds.to(device)


def _caught(thresholds: Thresholds, rows: Scored) -> dict[str, float]:
    _, is_ood = thresholds(rows.predicted, rows.scores[:, 0])
    count, total = int(is_ood.sum()), len(is_ood)
    low, high = conformal.share_interval(count, total)
    return {"images": total, "rejected": count / total, "low": low, "high": high}
