"""Assembling the components of a calibrated guard from embedded and scored images."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import nn

from protomask.detectors import registry
from protomask.detectors.base import Detector
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.backbone import Backbone
from protomask.engine.embedding import Embedded
from protomask.guard.calibration import Calibration, ScoredSet, Target
from protomask.guard.provenance import Provenance
from protomask.guard.trade_off import TradeOff, trade_off_of
from protomask.learning.fitting import (
    calibration_for,
    calibration_rows,
    head_weights,
    provenance_of,
    rejected_in,
    rows_of,
)
from protomask.learning.split import LearningSplit
from protomask.models.backbones import ModelSpec
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import Layout
from protomask.models.new_head import set_head


@dataclass(frozen=True, eq=False)
class Learnt:
    """The result of `learn`: a fitted detector, its threshold, and the scored images."""

    split: LearningSplit
    detector_set: DetectorSet
    calibration: Calibration
    provenance: Provenance
    #: The head's accuracy on the held-out images, or its cross-validated accuracy if there are
    #: none.
    accuracy: float | None

    @property
    def has_maps(self) -> bool:
        return self.detector_set.sole_detector.has_maps

    @cached_property
    def trade_off(self) -> TradeOff | None:
        """A table that compares the defect detector's threshold with a few alternatives.

        For each threshold, it shows how many good images are accepted and how many defective ones
        are rejected. This is None if the guard is not for defects, or if the user gave no defective
        images.
        """
        if not (self.has_maps and self.calibration.ood_sets):
            return None
        thresholds, tested = self.calibration.thresholds, self.split.tested
        good = ScoredSet(thresholds.scores, thresholds.labels)
        if tested:
            good = ScoredSet.of(rows_of(tested, self.detector_set))
        return trade_off_of(thresholds, good, self.calibration.ood_sets, tested is None)

    def rejects(self, part: Embedded) -> np.ndarray:
        """Return a boolean mask of the images in `part` that the learnt guard rejects as OOD."""
        return rejected_in(part, self.detector_set, self.calibration)


@dataclass(frozen=True)
class Network:
    """A pretrained backbone with an untrained classification head, for `learn` to build on."""

    model: nn.Module
    spec: ModelSpec
    layout: Layout


@torch.no_grad()
def assemble(
    split: LearningSplit,
    detector: Detector,
    network: Network,
    backbone: Backbone,
    target: Target,
    seed: int,
) -> Learnt:
    """Fit the classification head, set the thresholds, and return the components of the guard.

    `detector` must already be fitted, and the images in `split` must already have its scores.
    """
    set_head(network.model, network.layout.head, *head_weights(split, seed))
    extractor = Extractor(network.model, network.layout)
    detectors = {registry.name_of(detector): detector}
    detector_set = DetectorSet(extractor, detectors, network.spec.transform)
    detector.to(detector_set.follow_model())

    rows = calibration_rows(split, detector_set, seed)
    calibration = calibration_for(split, rows, detector_set, target)
    calibration = replace(calibration, backbone_path=tuple(backbone.extractor.paths_taken()))
    provenance = provenance_of(split, network.spec, detector_set, calibration)
    return Learnt(split, detector_set, calibration, provenance, rows.accuracy)
