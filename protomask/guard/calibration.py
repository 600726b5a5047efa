"""A guard's calibration: its thresholds, and what is known about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.splits.groups import one_per_group
from protomask.data.splits.likeness import equal_pairs, linked
from protomask.engine.scorer import Scored
from protomask.errors import some, warn
from protomask.guard import conformal
from protomask.guard.thresholds import Thresholds


@dataclass(frozen=True)
class Target:
    """The guarantee that the user asks for."""

    #: The share of in-distribution images to accept. None takes what the images allow.
    tpr: float | None
    #: The probability with which that must hold. With None, it holds in expectation.
    confidence: float | None = None
    #: Whether it must hold within each predicted class.
    per_class: bool = False

    def __post_init__(self) -> None:
        conformal.check_request(self.tpr, self.confidence)

    def share(self, count: int) -> float:
        """Return the share to accept, for a threshold that is set on so many images."""
        return self.tpr or conformal.attainable(count)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The thresholds of a guard, and how they came about."""

    thresholds: Thresholds
    #: What the guarantee counts: `images`, or `groups` where several show one object.
    unit: str
    #: A fingerprint of each calibration image.
    calibrated_on: Tensor
    #: For each OOD set that was tried: its `images`, and the share `rejected` with its interval.
    catches: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    #: Whether the calibration images were also learnt. The guarantee is then approximate.
    cross_fitted: bool = False
    #: How many images were too unusual to count.
    left_out: int = 0
    #: The forms in which the model ran on the calibration images.
    backbone_path: Sequence[str] = ()

    @property
    def scores(self) -> Tensor:
        """The scores that set the thresholds, in ascending order."""
        return self.thresholds.scores


def calibration_of(
    images: ImageSet,
    rows: Scored,
    usable: np.ndarray,
    ood_rows: Mapping[str, Scored],
    target: Target,
    class_names: Sequence[str],
) -> Calibration:
    """Set the thresholds on the `usable` images, and count what they reject of each OOD set.

    Copies and images of one object are not independent, so only one of each group counts.
    """
    unit = unit_of(images)
    counted = rows.subset(one_of_each(independent_groups(images, rows), usable))
    tpr = target.share(len(counted.scores))
    conformal.threshold_rank(len(counted.scores), tpr, target.confidence, unit)
    thresholds = Thresholds(
        counted.scores[:, 0],
        counted.predicted,
        len(class_names),
        tpr,
        target.confidence,
        target.per_class,
    )
    if target.per_class:
        _warn_of_small_classes(thresholds, class_names, unit)
    catches = {name: _caught(thresholds, each) for name, each in ood_rows.items()}
    return Calibration(thresholds, unit, rows.fingerprints, catches)


def rejected(thresholds: Thresholds, rows: Scored) -> np.ndarray:
    """Return a mask of the scored images that the thresholds reject."""
    device = thresholds.scores.device
    parts = []
    batches = zip(rows.predicted.split(1024), rows.scores[:, 0].split(1024), strict=True)
    for labels, scores in batches:
        _, is_ood = thresholds(labels.to(device), scores.to(device))
        parts.append(is_ood)
    return torch.cat(parts).cpu().numpy()


def independent_groups(images: ImageSet, rows: Scored) -> np.ndarray:
    """Number the images so that copies, and images of one object, share a number."""
    pairs = [equal_pairs(rows.fingerprints)]
    if images.groups is not None:
        pairs.append(equal_pairs(images.groups))
    return linked(len(rows.scores), *pairs)


def one_of_each(groups: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the place of one usable image of each group."""
    places = np.flatnonzero(usable)
    return places[one_per_group(groups[places])]


def unit_of(images: ImageSet) -> str:
    """Return what a guarantee from these images counts: `images` or `groups`."""
    has_groups = images.groups is not None and len(set(images.groups)) < len(images.groups)
    return "groups" if has_groups else "images"


def _warn_of_small_classes(thresholds: Thresholds, class_names: Sequence[str], unit: str) -> None:
    small = thresholds.too_few(class_names)
    if not small:
        return
    needed = conformal.images_needed(thresholds.tpr, thresholds.confidence)
    instead = "use the common threshold" if thresholds.groups.min() < 0 else "share one threshold"
    warn(
        f"A class needs {needed} calibration {unit} predicted as it for a threshold of its own. "
        f"These {instead}, and have no guarantee of their own: {some(small, 20)}."
    )


def _caught(thresholds: Thresholds, rows: Scored) -> dict[str, float]:
    count, total = int(rejected(thresholds, rows).sum()), len(rows.scores)
    low, high = conformal.share_interval(count, total)
    return {"images": total, "rejected": count / total, "low": low, "high": high}
