"""Fitting the `novelty` detector for `learn`, after removing junk from the known images.

Junk means images that are blank, noise, or very unlike all the others.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from protomask.data.splits.leaks import leave_out
from protomask.detectors import registry
from protomask.detectors.base import Detector
from protomask.detectors.fitting.gaussian_process import LeftOut
from protomask.engine.embedding import Embedded
from protomask.engine.scorer import Scored
from protomask.errors import some, warn
from protomask.guard.calibration import Target
from protomask.guard.conformal import TPR, images_needed
from protomask.guard.junk import blank_or_noise, junk_among
from protomask.guard.unusual_parts import FEWEST_OF_A_KIND
from protomask.learning.split import (
    LearningSplit,
    group_numbers,
    labels_in,
    with_scores,
    without_unusual,
)
from protomask.models.hardware import exact_float32

_WHY = (
    "are blank, noise or far unlike all others, so they are neither learnt nor used for the "
    "threshold"
)


@torch.no_grad()
def fit_novelty(split: LearningSplit, target: Target) -> tuple[Detector, LearningSplit]:
    """Fit the `novelty` OOD detector on the training images, and score all images of `split`.

    Return two values: the detector, and a copy of `split` with the scores added. Training images
    that turn out to be blank, noise or isolated outliers are left out of both.

    The training images and any OOD examples are scored by cross-validation. Each image gets the
    score that it would get if no photo of its object had been used for fitting.
    """
    detector, cross_fitted = _fitted(split)
    is_junk, is_kind = _unusual_training_images(split.train, detector, cross_fitted, target)
    if is_junk.any():
        masks = [is_junk]
        if split.held_out:
            masks.append(np.zeros(len(split.held_out), bool))
        split = without_unusual(split, masks, _WHY)
        detector, cross_fitted = _fitted(split)
        is_kind = is_kind[~is_junk]

    split = _with_cross_fitted_scores(split, cross_fitted.scores.double())
    split = with_scores(split, partial(_scored, detector))
    if held_out := split.held_out:
        is_unusual = _junk_in(held_out, detector, np.ones(len(held_out), bool), target)
        leave_out(held_out.images, is_unusual, _WHY)
        return detector, replace(split, is_unusual=is_unusual)
    _warn_of_kind(split.train, is_kind)
    can_be_judged = _can_be_judged(split.train, cross_fitted)
    return detector, replace(split, is_unusual=is_kind, can_be_judged=can_be_judged)


def _with_cross_fitted_scores(split: LearningSplit, scores: Tensor) -> LearningSplit:
    """Add cross-validated scores to the split's training images and OOD examples.

    `scores` holds the scores of the training images, followed by those of the OOD examples. The
    result is a new split.
    """
    count = len(split.train)
    examples = replace(split.examples, scores=scores[count:]) if split.examples else None
    return replace(split, train=replace(split.train, scores=scores[:count]), examples=examples)


def _scored(detector: Detector, part: Embedded) -> Embedded:
    with exact_float32(part.features.device):
        scores = torch.cat([detector.process(rows) for rows in part.features.split(1024)])
    return replace(part, scores=scores.double())


def _fitted(split: LearningSplit) -> tuple[Detector, LeftOut]:
    train, examples = split.train, split.examples
    groups = group_numbers(train, examples) if examples else group_numbers(train)
    example_features = examples.features if examples else None
    detector = registry.create("novelty")
    cross_fitted = detector.process.fit(train.features, labels_in(train), example_features, groups)
    return detector, cross_fitted


def _unusual_training_images(
    train: Embedded, detector: Detector, cross_fitted: LeftOut, target: Target
) -> tuple[np.ndarray, np.ndarray]:
    """Find the outliers among the training images, and decide which of them to discard.

    Return two boolean masks: the outliers to discard, and the outliers to keep.

    Blank and noise outliers are always discarded. The other outliers are discarded if there are
    only a few. If there are many, they probably are a rare but valid kind of image, and are kept.
    """
    nothing = np.zeros(len(train), bool)
    groups = np.asarray(train.images.groups)
    can_be_judged = _can_be_judged(train, cross_fitted)
    if len(set(groups[can_be_judged])) < images_needed(target.tpr or TPR, None):
        return nothing, nothing

    scored = replace(train, scores=cross_fitted.scores[: len(train)].double())
    is_unusual = _junk_in(scored, detector, can_be_judged, target)
    is_blank = blank_or_noise(train.thumbnails, train.thumbnails).numpy()
    is_kind = is_unusual & ~is_blank
    if len(set(groups[is_kind])) < FEWEST_OF_A_KIND:
        return is_unusual, nothing
    return is_unusual & is_blank, is_kind


def _can_be_judged(train: Embedded, cross_fitted: LeftOut) -> np.ndarray:
    """Return a mask of the training images whose cross-validated scores can be trusted.

    Only these scores are used to set the OOD threshold. The mask is False for an image whose score
    in `cross_fitted` is only approximate, or whose class consists of photos of a single object.
    """
    labels, groups = labels_in(train).numpy(), np.asarray(train.images.groups)
    # Cross-validation leaves out one object at a time, so the images of a class with only one
    # object are scored as if that class had never been learnt.
    lone_classes = [label for label in set(labels) if len(set(groups[labels == label])) == 1]
    # The detector uses some images as basis points (landmarks) to approximate its kernel matrix.
    # The cross-validated scores of those images cannot be computed exactly.
    return cross_fitted.is_exact[: len(train)].numpy() & ~np.isin(labels, lone_classes)


def _junk_in(part: Embedded, detector: Detector, usable: np.ndarray, target: Target) -> np.ndarray:
    assert part.scores is not None
    labels = labels_in(part)
    rows = Scored(part.scores[:, None], labels, labels, part.fingerprints, part.features)
    return junk_among(part.images, rows, usable, target, detector)


def _warn_of_kind(train: Embedded, is_kind: np.ndarray) -> None:
    if is_kind.any():
        names = some(np.array(train.images.names)[is_kind], 10)
        warn(
            f"{is_kind.sum():,} images of {train.images.origin} are far unlike the others: "
            f"{names}. So many are unlikely to be there by mistake, so they are learnt, but they "
            "do not set the threshold. If they do not belong, remove them and learn again."
        )
