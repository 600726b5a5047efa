"""A split's guard: a logistic head for the classes, and the `novelty` detector for the rest."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.detectors import registry
from protomask.detectors.base import Detector
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.scorer import Scored
from protomask.guard.calibrating import rejected, set_threshold
from protomask.guard.guard import Guard
from protomask.guard.neighbours import TrainingPreviews
from protomask.guard.suitability import profile_of
from protomask.learning.split import (
    LearningSplit,
    group_numbers,
    labels_in,
    sets_threshold,
)
from protomask.models.backbones import ModelSpec
from protomask.models.extraction.features import Extractor, Features, rows_of
from protomask.models.extraction.layout import Layout
from protomask.models.new_head import fit_head, set_head

FOLDS = 5


@torch.no_grad()
def guard_of(
    split: LearningSplit,
    model: nn.Module,
    spec: ModelSpec,
    layout: Layout,
    detector: Detector,
    cross_fitted_scores: Tensor | None,
    tpr: float | None,
    per_class: bool,
    seed: int,
) -> tuple[Guard, Scored]:
    """Build the calibrated guard, and return it with its scores of the calibration images.

    The `model` gets the new head. A `novelty` detector comes with the `cross_fitted_scores` of the
    training images and the examples. With the patch detector, the split has the maps instead.
    """
    train, labels, examples = split.train, labels_in(split.train), split.examples
    weight, bias = torch.zeros(2, train.features.shape[1]), torch.tensor([1.0, 0.0])
    if split.classes:
        weight, bias = fit_head(train.features, labels, seed)
    set_head(model, layout.head, weight, bias)

    known, learnt = split.held_out or train, [train, examples] if examples else [train]
    groups = group_numbers(*learnt)
    detectors = {registry.name_of(detector): detector}
    detector_set = DetectorSet(Extractor(model, layout), detectors, spec.transform)
    detector.to(detector_set.follow_model())
    prototypes = torch.stack([train.features[labels == c].mean(dim=0) for c in labels.unique()])
    profile = profile_of(train.features, prototypes=prototypes)
    fitted_on = torch.cat([part.fingerprints for part in learnt])
    guard = Guard(detector_set, fitted_on, spec.transform.shape, split.classes, spec, profile)
    guard.has_classes, guard.holds_weights = split.classes is not None, True

    scored = {"id": scored_by(guard, known.features, known.maps)}
    scored["id"] = scored["id"]._replace(labels=labels_in(known), fingerprints=known.fingerprints)
    if split.held_out is None:
        predicted = _cross_fitted_classes(train.features, labels, groups[: len(train)], seed)
        scored["id"], guard.cross_fitted = scored["id"]._replace(predicted=predicted), True
        if cross_fitted_scores is not None:
            scored["id"] = scored["id"]._replace(scores=cross_fitted_scores[: len(train), None])
    if split.unknown:
        scored["unknown"] = scored_by(guard, split.unknown.features, split.unknown.maps)
    set_threshold(guard, known.images, scored, sets_threshold(split), tpr, None, per_class)
    guard.training_rows = train.features, labels
    guard.left_out = sum(map(len, split.left_out))
    if split.is_unusual is not None:
        guard.left_out += int(split.is_unusual.sum())
    if examples and cross_fitted_scores is not None:
        scores = cross_fitted_scores[len(train) :, None]
        rows = scored_by(guard, examples.features)._replace(scores=scores)
        caught = torch.from_numpy(rejected(guard.calibrated(), rows))
        guard.examples = dict(
            features=examples.features, fingerprints=examples.fingerprints, caught=caught
        )
    return guard, scored["id"]


@torch.no_grad()
def scored_by(guard: Guard, pooled: Tensor, maps: Tensor | None = None) -> Scored:
    """Without labels or fingerprints. A guard for defects needs the images' `maps`."""
    head = guard.detector_set.extractor.head
    features = Features(on_device := pooled.to(head.weight.device), head(on_device))
    parts = [
        guard.detector_set(rows_of(features, rows))
        if maps is None
        else -maps[rows].amax(dim=(1, 2))[:, None].double()
        for rows in torch.arange(len(pooled)).split(1024)
    ]
    predicted = features.logits.argmax(dim=1).cpu()
    nothing = torch.full_like(predicted, -1)
    return Scored(torch.cat(parts).cpu(), predicted, nothing, nothing, pooled)


def rejected_by(guard: Guard, pooled: Tensor, maps: Tensor | None = None) -> np.ndarray:
    return rejected(guard.calibrated(), scored_by(guard, pooled, maps))


def training_previews(split: LearningSplit) -> TrainingPreviews:
    train, classes = split.train, split.classes
    names = [classes[label] if classes else None for label in labels_in(train).tolist()]
    paths = [train.images.path(at) for at in range(len(train))]
    return TrainingPreviews(F.normalize(train.features), paths, names, list(train.previews))


def _cross_fitted_classes(features: Tensor, labels: Tensor, groups: Tensor, seed: int) -> Tensor:
    """Each row's, by a head that was fitted without its fold of the groups."""
    predicted = torch.empty_like(labels)
    for fold in (groups % FOLDS).unique():
        is_out = groups % FOLDS == fold
        present, numbers = labels[~is_out].unique(return_inverse=True)
        predicted[is_out] = present[0]
        if len(present) > 1:
            weight, bias = fit_head(features[~is_out], numbers, seed)
            predicted[is_out] = present[F.linear(features[is_out], weight, bias).argmax(dim=1)]
    return predicted
