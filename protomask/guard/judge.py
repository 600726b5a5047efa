"""Computing the class, score, p-value and OOD decision for each image of a batch."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from protomask.data.fingerprints import tensors_fingerprint, weights_fingerprint
from protomask.data.preprocessing.batches import shape_text
from protomask.data.preprocessing.transform import Transform
from protomask.detectors.detector_set import DetectorSet
from protomask.detectors.registry import name_of, plain_attributes, settings_of
from protomask.errors import InputError, reason
from protomask.guard.inputs import InputReader
from protomask.guard.thresholds import Thresholds
from protomask.models.extraction.features import Features
from protomask.models.hardware import device_of, moved
from protomask.models.passes import MODEL_ERRORS
from protomask.tracing import is_exporting


class Verdict(NamedTuple):
    """A guard's output for a batch: four tensors, each with one entry per image.

    The tensors are on the model's device, or on the CPU if that device does not support float64.

    Attributes:
        label: The index of the class that the model predicts. It is -1 if the guard was learnt
            without classes.
        score: The OOD detector's score. A higher score means that the image looks more
            in-distribution.
        p_value: An estimate of the fraction of in-distribution images that score as low as this
            image, or lower. A small value suggests that the image is OOD. For any x, P(p_value <=
            x) <= x on in-distribution images. For example, at most 5 % of them are expected to get
            a p-value of 0.05 or less.
        is_ood: Whether the image is rejected as out-of-distribution, because its score is below the
            threshold.

    Examples:
        >>> label, score, p_value, is_ood = protomask.load("shipped.guard")(["other/000.png"])
        >>> bool(p_value < 0.05)
        True
    """

    label: Tensor
    score: Tensor
    p_value: Tensor
    is_ood: Tensor


class Judgement(NamedTuple):
    """A batch's predictions and OOD decisions, together with its features and anomaly maps."""

    verdict: Verdict
    features: Features
    #: An anomaly map for each image, or None if the detector computes no maps.
    maps: Tensor | None


@dataclass(frozen=True, eq=False)
class Judge:
    """Bundles the preprocessing, model, OOD detector and thresholds that turn images into results.

    `Guard`, the HTTP server, the batch job and the ONNX export all use this class, so their results
    agree.
    """

    reader: InputReader
    detector_set: DetectorSet
    thresholds: Thresholds
    #: The class names, or None for a guard that was learnt without classes.
    class_names: Sequence[str] | None

    @property
    def transform(self) -> Transform | None:
        return self.detector_set.transform

    @property
    def has_maps(self) -> bool:
        return self.detector_set.sole_detector.has_maps

    @cached_property
    def id(self) -> str:
        """A short hash that identifies the guard, and stays the same when it is saved and loaded.

        It covers the model's weights, the preprocessing, the OOD detector, the thresholds and the
        class names.
        """
        detector_set, thresholds = self.detector_set, self.thresholds
        detector = detector_set.sole_detector
        parts = {
            "model": weights_fingerprint(detector_set.extractor.model),
            "layout": asdict(detector_set.extractor.layout),
            "transform": asdict(self.transform) if self.transform else None,
            "detector": [name_of(detector), settings_of(detector), plain_attributes(detector)],
            "fitted": tensors_fingerprint(
                each for _, each in sorted(detector.state_dict().items())
            ),
            "calibration": tensors_fingerprint([thresholds.scores, thresholds.labels]),
            "thresholds": [bool(thresholds.per_class), *thresholds.by_class()],
            "classes": self.class_names,
        }
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]

    def batch_of(self, images: Any) -> Tensor:
        """Convert images in any supported form to a validated batch on the model's device."""
        return moved(self.reader.batch_of(images), device_of(self.detector_set.extractor.model))

    @torch.no_grad()
    def judge(self, batch: Tensor, features: Features | None = None) -> Judgement:
        """Return the predicted class, score, p-value and OOD decision for each image of a batch.

        If the batch's `features` have already been computed, pass them to skip the forward pass.
        """
        if features is None:
            features = extract(self.detector_set, batch, self.reader.form.shape)
        label = features.logits.argmax(dim=1)
        score, maps = self.detector_set.scores_and_maps(features, batch)
        p_value, is_ood = self.thresholds(label, score)
        if self.class_names is None:
            label = torch.full_like(label, -1)
        return Judgement(Verdict(label, score, p_value, is_ood), features, maps)


@torch.no_grad()
def extract(detector_set: DetectorSet, batch: Tensor, fitted_shape: tuple[int, ...]) -> Features:
    """Run the model on a batch, and return the features and logits that the OOD detector needs.

    `fitted_shape` is the shape of one training image, and is used only to explain errors. If the
    model fails on a batch whose images have a different shape, the message gives both shapes.
    """
    if not is_exporting() and len(batch) == 0:
        head = detector_set.extractor.head
        return Features(head.weight[:0], head(head.weight[:0]))
    try:
        return detector_set.extract(batch)
    except MODEL_ERRORS as error:
        if is_exporting() or batch.shape[1:] == fitted_shape:
            raise
        raise InputError(
            f"The model fails on images of {shape_text(batch.shape[1:])}; it was fitted on "
            f"{shape_text(fitted_shape)}: {reason(error)}."
        ) from error
