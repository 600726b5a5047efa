"""Building a guard from scored images: a logistic regression head, and the detector's threshold."""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.detector_set import DetectorSet
from protomask.engine.embedding import Embedded
from protomask.engine.scorer import Scored
from protomask.guard.calibration import Calibration, Target, calibration_of, rejected
from protomask.guard.neighbours import TrainingPreviews
from protomask.guard.provenance import InputForm, Provenance
from protomask.guard.suitability import profile_of
from protomask.learning.split import (
    FOLDS,
    LearningSplit,
    bad_parts,
    group_numbers,
    labels_in,
    sets_threshold,
)
from protomask.models.backbones import ModelSpec
from protomask.models.new_head import fit_head


def head_weights(split: LearningSplit, seed: int) -> tuple[Tensor, Tensor]:
    """Return the weight and the bias of a linear head that is fitted to the training features.

    If the images have no classes, the head always predicts class 0.
    """
    features = split.train.features
    if not split.classes:
        return torch.zeros(2, features.shape[1]), torch.tensor([1.0, 0.0])
    return fit_head(features, labels_in(split.train), seed)


@torch.no_grad()
def rows_of(part: Embedded, detector_set: DetectorSet) -> Scored:
    """Collect the OOD scores, true labels and predicted classes of the images in `part`.

    The images must already have been scored.
    """
    assert part.scores is not None
    head = detector_set.extractor.head
    predicted = head(part.features.to(head.weight.device)).argmax(dim=1).cpu()
    labels = torch.full_like(predicted, -1) if part.images.labels is None else labels_in(part)
    return Scored(part.scores[:, None], predicted, labels, part.fingerprints, part.features)


def rejected_in(part: Embedded, detector_set: DetectorSet, calibration: Calibration) -> np.ndarray:
    """Return a mask of the images in `part` that the calibrated threshold rejects as OOD."""
    return rejected(calibration.thresholds, rows_of(part, detector_set))


def calibration_rows(split: LearningSplit, detector_set: DetectorSet, seed: int) -> Scored:
    """Return the scores and predicted classes of the images that calibrate the OOD threshold.

    These are the held-out images if there are any. Otherwise they are the training images, whose
    scores and predictions then come from cross-validation.
    """
    if split.held_out:
        return rows_of(split.held_out, detector_set)
    rows = rows_of(split.train, detector_set)
    return rows._replace(predicted=_cross_fitted_classes(split.train, seed))


def calibration_for(
    split: LearningSplit, rows: Scored, detector_set: DetectorSet, target: Target
) -> Calibration:
    """Compute the OOD thresholds from the calibration images' scores, which are in `rows`.

    Return a `Calibration`. It holds the thresholds, and the scores of any test sets in `split` that
    the guard should reject.
    """
    images = (split.held_out or split.train).images
    ood_rows = {name: rows_of(part, detector_set) for name, part in bad_parts(split).items()}
    names = split.classes or ("0", "1")
    calibration = calibration_of(images, rows, sets_threshold(split), ood_rows, target, names)

    left_out = sum(len(part) for part in split.left_out)
    if split.is_unusual is not None:
        left_out += int(split.is_unusual.sum())
    return replace(calibration, cross_fitted=split.held_out is None, left_out=left_out)


def provenance_of(
    split: LearningSplit, spec: ModelSpec, detector_set: DetectorSet, calibration: Calibration
) -> Provenance:
    """Return the record of the model and the data that a learnt guard was fitted on."""
    train, labels = split.train, labels_in(split.train)
    class_means = [train.features[labels == label].mean(dim=0) for label in labels.unique()]
    fitted_on, examples = train.fingerprints, {}
    if split.examples:
        fitted_on = torch.cat([fitted_on, split.examples.fingerprints])
        rows = rows_of(split.examples, detector_set)
        examples = {
            "scores": rows.scores[:, 0],
            "predicted": rows.predicted,
            "features": split.examples.features,
            "fingerprints": split.examples.fingerprints,
            "caught": torch.from_numpy(rejected(calibration.thresholds, rows)),
        }
    return Provenance(
        input_form=InputForm(tuple(map(int, spec.transform.shape))),
        class_count=len(detector_set.extractor.head.weight),
        classes=split.classes,
        fitted_on=fitted_on,
        profile=profile_of(train.features, prototypes=torch.stack(class_means)),
        has_classes=split.classes is not None,
        spec=spec,
        examples=examples,
        holds_weights=True,
        training_rows=(train.features, labels),
    )


def training_previews(split: LearningSplit) -> TrainingPreviews:
    train, classes = split.train, split.classes
    names = [classes[label] if classes else None for label in labels_in(train).tolist()]
    paths = [train.images.path(index) for index in range(len(train))]
    return TrainingPreviews(F.normalize(train.features), paths, names, list(train.previews))


def _cross_fitted_classes(train: Embedded, seed: int) -> Tensor:
    """Return each training image's out-of-fold predicted class, from cross-validating the head."""
    features, labels = train.features, labels_in(train)
    folds = group_numbers(train) % FOLDS
    predicted = torch.empty_like(labels)
    for fold in folds.unique():
        is_out = folds == fold
        present, numbers = labels[~is_out].unique(return_inverse=True)
        predicted[is_out] = present[0]
        if len(present) > 1:
            weight, bias = fit_head(features[~is_out], numbers, seed)
            predicted[is_out] = present[F.linear(features[is_out], weight, bias).argmax(dim=1)]
    return predicted
