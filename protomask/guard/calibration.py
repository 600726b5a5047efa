"""A guard's calibration: its OOD thresholds, and the data that they were set and tested on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.splits.groups import one_per_group
from protomask.data.splits.likeness import equal_pairs, linked
from protomask.engine.scorer import Scored
from protomask.errors import InputError, option, some, warn
from protomask.guard import conformal
from protomask.guard.thresholds import Thresholds


@dataclass(frozen=True)
class Target:
    """The user's request for the OOD threshold.

    It is either the fraction of in-distribution images to accept, or a fixed threshold value.
    """

    #: The fraction of in-distribution images to accept. None means 95 %, or less if there are too
    #: few calibration images to guarantee that.
    tpr: float | None
    #: The probability with which that fraction must be reached. None means on average.
    confidence: float | None = None
    #: Whether the guarantee must hold within each predicted class.
    per_class: bool = False
    #: A fixed threshold that the user has chosen. It carries no guarantee.
    by_hand: float | None = None

    def __post_init__(self) -> None:
        conformal.check_request(self.tpr, self.confidence)
        if self.by_hand is None:
            return
        if not math.isfinite(self.by_hand):
            raise InputError(f"{option('threshold')} must be a finite score, not {self.by_hand}.")
        if self.tpr or self.confidence or self.per_class:
            raise InputError(
                f"{option('threshold')} sets one threshold by hand, without a guarantee. Leave out "
                f"{option('tpr')}, {option('confidence')} and {option('per_class', True)}."
            )

    def share(self, count: int) -> float:
        """Return the fraction of in-distribution images that the OOD threshold should accept.

        If the user requested a fraction (`self.tpr`), return that. Otherwise return 0.95, or less
        if `count` calibration images are too few to guarantee 0.95. For example, 9 images give 0.9.
        """
        return self.tpr or conformal.attainable(count)


class ScoredSet(NamedTuple):
    """The OOD score and the predicted class of each image in a dataset."""

    scores: Tensor
    predicted: Tensor

    @classmethod
    def of(cls, rows: Scored) -> "ScoredSet":
        return cls(rows.scores[:, 0], rows.predicted)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A guard's OOD thresholds, with a record of the images that they were set and tested on."""

    thresholds: Thresholds
    #: What the guarantee counts: `images`, or `groups` if several images show the same object.
    unit: str
    #: A 64-bit hash of each calibration image's pixels.
    calibrated_on: Tensor
    #: For each OOD dataset, the number of `images`, the fraction `rejected`, and the bounds `low`
    #: and `high` of that fraction's 95 % interval.
    catches: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    #: Whether the scores come from cross-validation on the training images, instead of from
    #: held-out images. The guarantee is then approximate.
    cross_fitted: bool = False
    #: The number of images that were left out of calibration as too unusual.
    left_out: int = 0
    #: The names of the inference methods, plain or optimised, that scored the calibration images.
    backbone_path: Sequence[str] = ()
    #: The scores of each OOD dataset, kept so that `catches` can be recomputed for a new threshold.
    ood_sets: Mapping[str, ScoredSet] = field(default_factory=dict)

    @property
    def scores(self) -> Tensor:
        """The OOD scores of the calibration images, in ascending order."""
        return self.thresholds.scores


def calibration_of(
    images: ImageSet,
    rows: Scored,
    usable: np.ndarray,
    ood_rows: Mapping[str, Scored],
    target: Target,
    class_names: Sequence[str],
) -> Calibration:
    """Set OOD thresholds from the calibration scores, and test them on each OOD dataset.

    Args:
        images: The held-out in-distribution images. Duplicates and images of the same object count
            only once, because calibration needs independent samples.
        rows: The score and the predicted class of each of these images.
        usable: A boolean mask that is False for the images to ignore.
        ood_rows: The scores and predicted classes of each OOD dataset, by name.
        target: The fraction of in-distribution images to accept, or a fixed threshold.
        class_names: The model's class names.
    """
    unit = unit_of(images)
    counted = rows.subset(one_of_each(independent_groups(images, rows), usable))
    thresholds = _thresholds_of(ScoredSet.of(counted), target, class_names, unit)
    ood_sets = {name: ScoredSet.of(each) for name, each in ood_rows.items()}
    return tried_on(Calibration(thresholds, unit, rows.fingerprints), ood_sets)


def with_target(
    calibration: Calibration, target: Target, class_names: Sequence[str]
) -> Calibration:
    """Return a copy of the calibration with new OOD thresholds, computed from its stored scores.

    `target` gives the fraction of in-distribution images to accept, or a fixed threshold.
    """
    earlier = calibration.thresholds
    if target.per_class and earlier.labels.min() < 0:
        raise InputError(
            "This guard has not stored the classes of its calibration images. For "
            f"{option('per_class', True)}, calibrate it on images with {option('id')}."
        )
    stored = ScoredSet(earlier.scores.cpu(), earlier.labels.cpu())
    thresholds = _thresholds_of(stored, target, class_names, calibration.unit)
    return tried_on(replace(calibration, thresholds=thresholds), calibration.ood_sets)


def tried_on(calibration: Calibration, ood_sets: Mapping[str, ScoredSet]) -> Calibration:
    """Return a copy of the calibration that records how much of each OOD dataset it rejects."""
    catches = {name: _caught(calibration.thresholds, each) for name, each in ood_sets.items()}
    return replace(calibration, catches=catches, ood_sets=ood_sets)


def _thresholds_of(
    known: ScoredSet, target: Target, class_names: Sequence[str], unit: str
) -> Thresholds:
    class_count = len(class_names)
    if target.by_hand is not None:
        _warn_if_above_all(target.by_hand, known.scores)
        return Thresholds(*known, class_count, None, None, by_hand=target.by_hand)
    tpr = target.share(len(known.scores))
    conformal.threshold_rank(len(known.scores), tpr, target.confidence, unit)
    thresholds = Thresholds(*known, class_count, tpr, target.confidence, target.per_class)
    if target.per_class:
        needed = conformal.images_needed(tpr, target.confidence)
        _warn_of_small_classes(thresholds, class_names, needed, unit)
    return thresholds


def rejected(thresholds: Thresholds, rows: Scored | ScoredSet) -> np.ndarray:
    """Return a boolean mask of the images in `rows` that the thresholds reject as OOD."""
    device = thresholds.scores.device
    parts = []
    batches = zip(rows.predicted.split(1024), rows.scores.flatten().split(1024), strict=True)
    for labels, scores in batches:
        _, is_ood = thresholds(labels.to(device), scores.to(device))
        parts.append(is_ood)
    return torch.cat(parts).cpu().numpy()


def independent_groups(images: ImageSet, rows: Scored) -> np.ndarray:
    """Return a group number per image. Duplicates and images of the same object share a number."""
    pairs = [equal_pairs(rows.fingerprints)]
    if images.groups is not None:
        pairs.append(equal_pairs(images.groups))
    return linked(len(rows.scores), *pairs)


def one_of_each(groups: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the index of one image per group, chosen among those that the mask `usable` marks."""
    places = np.flatnonzero(usable)
    return places[one_per_group(groups[places])]


def unit_of(images: ImageSet) -> str:
    """Return the word, "images" or "groups", for messages such as "needs at least 19 images".

    Calibration counts all images of one object as a single sample, called a group. The word is
    "groups" if the dataset has several images of any one object.
    """
    has_groups = images.groups is not None and len(set(images.groups)) < len(images.groups)
    return "groups" if has_groups else "images"


def _warn_if_above_all(threshold: float, scores: Tensor) -> None:
    if threshold > scores.max():
        warn(
            f"The threshold {threshold:g} rejects every calibration image. Their scores lie from "
            f"{float(scores.min()):.4g} to {float(scores.max()):.4g}, so check its sign."
        )


def _warn_of_small_classes(
    thresholds: Thresholds, class_names: Sequence[str], needed: int, unit: str
) -> None:
    small = thresholds.too_few(class_names)
    if not small:
        return
    instead = "use the common threshold" if thresholds.groups.min() < 0 else "share one threshold"
    warn(
        f"A class gets its own threshold only if it is predicted for {needed} calibration {unit}. "
        f"These classes {instead}, and have no guarantee of their own: {some(small, 20)}."
    )


def _caught(thresholds: Thresholds, rows: ScoredSet) -> dict[str, float]:
    count, total = int(rejected(thresholds, rows).sum()), len(rows.scores)
    low, high = conformal.share_interval(count, total)
    return {"images": total, "rejected": count / total, "low": low, "high": high}
