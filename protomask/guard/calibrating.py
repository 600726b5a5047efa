"""Calibrating a guard: choosing the valid held-out images, and setting thresholds from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP
from protomask.data.good_parts import (
    class_of_each,
    refuse_unsorted_subfolders,
    subfolders_of,
    with_classes,
    with_named_subfolders,
)
from protomask.data.image_set import ImageSet
from protomask.data.labels import without_empty_classes
from protomask.data.sets import is_given
from protomask.data.splits.groups import with_groups, with_groups_if_named
from protomask.data.splits.holding_out import rows_of_classes
from protomask.data.splits.leaks import alike_in_pixels, leaking, leave_out
from protomask.data.splits.likeness import has_near
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.loops import Loop
from protomask.engine.runtime import Runtime
from protomask.engine.scorer import Scored
from protomask.errors import InputError, option, some
from protomask.guard.calibration import (
    Calibration,
    ScoredSet,
    Target,
    calibration_of,
    rejected,
    tried_on,
    with_target,
)
from protomask.guard.junk import junk_among, refuse_many_worse_parts
from protomask.guard.provenance import Provenance
from protomask.guard.scoring import score_sets
from protomask.guard.suitability import labelled, refuse_unsuitable
from protomask.guard.summaries import calibration_summary
from protomask.guard.thresholds import Thresholds
from protomask.log import log


@dataclass(frozen=True)
class CalibrationImages:
    """The arguments of `Guard.calibrate` that say which images to calibrate on.

    The fields have the same names as the arguments, except that `loader` is called `source` here.
    """

    source: Any
    ood: Any
    groups: Any
    unknown: Sequence[str]
    all_good: bool

    @property
    def needs_images(self) -> bool:
        """Whether this call of `Guard.calibrate` must run the model on calibration images.

        If False, the scores that the guard stored at its last calibration are enough. It is True
        if the user passed any of the arguments `loader`, `groups`, `unknown` or `all_good`.
        """
        return (
            is_given(self.source) or self.groups is not None or bool(self.unknown or self.all_good)
        )


def calibrate(
    detector_set: DetectorSet,
    provenance: Provenance,
    earlier: Calibration | None,
    given: CalibrationImages,
    target: Target,
    runtime: Runtime,
) -> Calibration:
    """Score held-out in-distribution images, and set the OOD thresholds from their scores.

    Two kinds of image are left out of the calibration:

    - Images that are also in the training set, or that show the same object as a training image.
      Calibration needs images that are new to the detector.
    - Blank, noisy and extremely unusual images. Their low scores would lower the threshold, and the
      guard would then accept more OOD images.

    `earlier` is the guard's calibration so far, if it has one. A guard for defects compares the new
    parts with those, in case so many are defective that they do not stand out from each other.
    """
    detector = detector_set.sole_detector
    sets = _open_sets(given, provenance, looks_for_defects=detector.has_maps)
    scorer = score_sets(detector_set, provenance, sets, runtime)
    held_out, ood_rows = sets["id"], dict(scorer.scored)
    rows = ood_rows.pop("id")
    if detector.has_maps and not (given.all_good or provenance.classes):
        # A data loader's labels are known only now that it has been iterated.
        refuse_unsorted_subfolders(list(map(str, rows.labels.tolist())), held_out.origin)

    is_new = ~_seen_in_training(held_out, rows, provenance, given.groups)
    refuse_unsuitable(
        rows.subset(is_new), provenance.profile, provenance.names, scorer.is_class_order_certain
    )
    present = earlier.thresholds if earlier else None
    is_junk = junk_among(held_out, rows, is_new, target, detector, given.all_good, present)
    if present and detector.has_maps and not given.all_good and target.by_hand is None:
        refuse_many_worse_parts(held_out, rows, is_new & ~is_junk, present)
    why = "are blank, noise or far unlike all others, and would have lowered the threshold"
    leave_out(held_out, is_junk, why)

    usable = is_new & ~is_junk
    calibration = replace(
        calibration_of(held_out, rows, usable, ood_rows, target, provenance.names),
        left_out=int(is_junk.sum()),
        backbone_path=tuple(scorer.backbone.extractor.paths_taken()),
    )
    # The detector is unchanged, so the summary can also use the stored scores of OOD datasets.
    earlier_sets = earlier.ood_sets if earlier else {}
    compared = tried_on(calibration, {**earlier_sets, **calibration.ood_sets})
    (label,) = detector_set.detectors
    log(calibration_summary(compared, earlier, provenance, label, held_out.origin))
    if present and detector.has_maps and target.by_hand is None:
        _name_parts_that_loosen(held_out, rows, usable, present, calibration.thresholds)
    return calibration


def recalibrate(
    detector_set: DetectorSet,
    provenance: Provenance,
    earlier: Calibration,
    ood: Any,
    target: Target,
    runtime: Runtime,
) -> Calibration:
    """Set new OOD thresholds from the scores that the `earlier` calibration has stored.

    The model runs only on the datasets in `ood`, to measure how much of each is rejected.
    """
    calibration = with_target(earlier, target, provenance.names)
    novel = provenance.selection.novel_sets(ood)
    if novel:
        # A command's own loop runs OODModule, which needs an in-distribution set.
        in_one_process = replace(runtime, loop=Loop())
        scored = score_sets(detector_set, provenance, novel, in_one_process).scored
        new_sets = {name: ScoredSet.of(rows) for name, rows in scored.items()}
        calibration = tried_on(calibration, {**calibration.ood_sets, **new_sets})
    (label,) = detector_set.detectors
    log(calibration_summary(calibration, earlier, provenance, label, "the earlier calibration"))
    return calibration


def _name_parts_that_loosen(
    images: ImageSet, rows: Scored, usable: np.ndarray, earlier: Thresholds, new: Thresholds
) -> None:
    """Name the calibration parts that the `earlier` thresholds reject, and the `new` ones accept.

    A faint defect among them would have loosened the threshold without standing out.
    """
    places = np.flatnonzero(usable & rejected(earlier, rows) & ~rejected(new, rows))
    if len(places):
        names = some([images.name(place) for place in places.tolist()], 10)
        log(f"These parts were rejected before, and now pass. Check that they are good: {names}.")


def _open_sets(
    given: CalibrationImages, provenance: Provenance, looks_for_defects: bool
) -> dict[str, ImageSet]:
    """Open the calibration images and the OOD datasets, and return them by name.

    The calibration images come first, under the name `id`.
    """
    selection = provenance.selection
    held_out = selection.known(given.source, "val")
    unknown_sets = selection.recorded_unknown()
    if given.unknown:
        held_out, unknown = _without_classes(held_out, given.source, given.unknown)
        unknown_sets = {"unknown": unknown}
    elif looks_for_defects and not given.all_good:
        subfolders = subfolders_of(held_out, given.source)
        refuse_unsorted_subfolders(subfolders, held_out.origin, provenance.classes or ())

    if looks_for_defects and given.all_good:
        held_out = replace(held_out, labels=None)
    held_out = with_groups(labelled(held_out, provenance.classes), given.groups)
    # The previews are needed later to find blank and noisy images.
    held_out.keep_previews()
    return {"id": held_out} | unknown_sets | selection.novel_sets(given.ood)


def _without_classes(
    images: ImageSet, source: Any, names: Sequence[str]
) -> tuple[ImageSet, ImageSet]:
    """Separate the classes or subfolders listed in `names` from the rest of a dataset.

    Return two datasets: the remaining images, and the separated images. The separated images have
    no labels.
    """
    images.require_random_access(
        f"{option('unknown')} cannot pick images from {images.origin}. Give its folder instead."
    )
    images = with_classes(images, class_of_each(images))
    images = with_named_subfolders(images, subfolders_of(images, source), names)
    is_unknown = rows_of_classes(images, names)
    if is_unknown.all():
        raise InputError(f"{option('unknown')} leaves no image to set the threshold.")
    known = without_empty_classes(images.subset(np.flatnonzero(~is_unknown)))
    unknown = replace(images.subset(np.flatnonzero(is_unknown)), labels=None, classes=None)
    return known, unknown


def _seen_in_training(
    held_out: ImageSet, rows: Scored, provenance: Provenance, groups: Any
) -> np.ndarray:
    """Return a boolean mask of the calibration images that overlap with the training set.

    The mask is True for an image that the OOD detector was fitted on, or that shows the same object
    as a training image. If so many overlap that the images were evidently not held out, an error is
    raised.
    """
    is_fitted = np.isin(rows.fingerprints, provenance.fitted_on)
    # If the detector was fitted on a sample, a large overlap with that sample suggests that the
    # other calibration images come from the training set too.
    is_sample = bool(provenance.selection.train_limit)
    if is_fitted.all() or (is_sample and is_fitted.mean() > ACCIDENTAL_OVERLAP):
        raise InputError(
            f"{is_fitted.sum():,} of the {len(is_fitted):,} calibration images were also used for "
            "fitting, so they would set too strict a threshold. Give held-out images."
        )
    leave_out(held_out, is_fitted, "were also used for fitting")

    train, is_alike = provenance.training_images, np.zeros_like(is_fitted)
    if train and (originals := held_out.originals()):
        train = with_groups_if_named(train, groups)
        is_alike = alike_in_pixels(originals, train)
    if provenance.training_rows:
        features, labels = provenance.training_rows
        is_alike |= has_near(rows.pooled, features, rows.predicted, labels)
    return is_fitted | leaking(held_out, train, is_alike, among=~is_fitted)
