"""From a batch of images to their verdicts."""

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


class Judgement(NamedTuple):
    """The verdicts on a batch, and what they rest on."""

    verdict: Verdict
    features: Features
    #: An anomaly map for each image, from a detector that has maps.
    maps: Tensor | None


@dataclass(frozen=True, eq=False)
class Judge:
    """All that decides a verdict. A guard, its server, its batch job and its graph use this."""

    reader: InputReader
    detector_set: DetectorSet
    thresholds: Thresholds
    #: The class names. They are None for a guard whose verdicts name no class.
    class_names: Sequence[str] | None

    @property
    def transform(self) -> Transform | None:
        return self.detector_set.transform

    @property
    def has_maps(self) -> bool:
        return self.detector_set.sole_detector.has_maps

    @cached_property
    def id(self) -> str:
        """A short hash of all that decides a verdict. Saving and loading do not change it."""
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
        """Return any images as a checked batch on the model's device."""
        return moved(self.reader.batch_of(images), device_of(self.detector_set.extractor.model))

    @torch.no_grad()
    def judge(self, batch: Tensor, features: Features | None = None) -> Judgement:
        """Judge a batch. Give its `features` if a faster form of the model has computed them."""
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
    """Run the model once, and return all that the detector needs."""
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
