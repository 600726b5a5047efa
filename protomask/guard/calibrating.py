"""Setting a guard's threshold on those held-out images that may count."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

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
from protomask.data.preprocessing.batches import check_input_shape
from protomask.data.sets import Sets
from protomask.data.splits.groups import one_per_group, with_groups, with_groups_if_named
from protomask.data.splits.holding_out import rows_of_classes
from protomask.data.splits.leaks import alike_in_pixels, leaking, leave_out
from protomask.data.splits.likeness import equal_pairs, has_near, linked
from protomask.data.text import fold
from protomask.engine.scorer import Scored, Scorer
from protomask.errors import InputError, option, some, warn
from protomask.guard import conformal
from protomask.guard.junk import find_junk
from protomask.guard.suitability import labelled, refuse_unsuitable
from protomask.guard.summaries import calibration_summary
from protomask.guard.thresholds import Thresholds
from protomask.log import log

if TYPE_CHECKING:
    from protomask.guard.guard import Guard


def calibrate(
    guard: "Guard",
    images: Any,
    ood: Any,
    groups: Any,
    tpr: float,
    confidence: float | None,
    per_class: bool,
    unknown: Sequence[str],
    all_good: bool,
) -> None:
    """Set the guard's threshold. `Guard.calibrate` explains the arguments."""
    conformal.check_request(tpr, confidence)
    selection = guard.selection
    held_out, unknown_sets = _without_classes(selection.known(images, "val"), images, unknown)
    must_be_one_kind = guard.shows_defects and not (unknown or all_good)
    if must_be_one_kind and held_out.can_reread:
        _refuse_unsorted(subfolders_of(held_out, images), held_out.origin, guard.classes)
    if guard.shows_defects and all_good:
        held_out = replace(held_out, labels=None)
    held_out = with_groups(labelled(held_out, guard.classes), groups)
    held_out.keep_previews()

    sets = {"id": held_out} | selection.recorded_unknown() | unknown_sets
    scorer = score_sets(guard, sets | selection.novel_sets(ood))
    rows = scorer.scored["id"]
    if must_be_one_kind and not held_out.can_reread and not guard.classes:
        _refuse_unsorted(list(map(str, rows.labels.tolist())), held_out.origin, None)
    is_new = ~_seen(guard, held_out, rows, groups)
    refuse_unsuitable(rows.subset(is_new), guard.profile, guard.names)

    is_junk = junk_among(held_out, rows, is_new, tpr, guard.detector)
    why = "are blank, noise or far unlike all others, and would have lowered the threshold"
    leave_out(held_out, is_junk, why)
    set_threshold(guard, held_out, scorer.scored, is_new & ~is_junk, tpr, confidence, per_class)
    guard.left_out = int(is_junk.sum())
    guard.training_rows, guard.cross_fitted = None, False
    guard.backbone_path = scorer.backbone.extractor.paths_taken()
    log(calibration_summary(guard, held_out.origin))


def _without_classes(
    images: ImageSet, source: Any, names: Sequence[str]
) -> tuple[ImageSet, dict[str, ImageSet]]:
    """Take the classes or subfolders of those `names` apart, as the OOD set `unknown`."""
    if not names:
        return images, {}
    if not images.can_reread or images.labels is None:
        raise InputError(f"{option('unknown')} names subfolders, but {images.origin} has none.")
    images = with_classes(images, class_of_each(images))
    images = with_named_subfolders(images, subfolders_of(images, source), names)
    is_unknown = rows_of_classes(images, names)
    if is_unknown.all():
        raise InputError(f"{option('unknown')} leaves no image to set the threshold.")
    known = without_empty_classes(images.subset(np.flatnonzero(~is_unknown)))
    unknown = replace(images.subset(np.flatnonzero(is_unknown)), labels=None, classes=None)
    return known, {"unknown": unknown}


def _refuse_unsorted(subfolders: list[str], origin: str, classes: Sequence[str] | None) -> None:
    """Refuse several subfolders, unless each is a kind of good part that the guard has learnt."""
    if not set(map(fold, subfolders)) <= set(map(fold, classes or ())):
        refuse_unsorted_subfolders(subfolders, origin)


def score_sets(guard: "Guard", sets: dict[str, ImageSet], **changes: Any) -> Scorer:
    """`changes` are to how the guard's backbone runs."""
    guard.ready()
    detector_set, known = guard.detector_set, sets["id"]
    backbone = guard.new_backbone(
        guard.model,
        detector_set.transform,
        guard.spec,
        known,
        fitted=detector_set.extractor,
        **changes,
    )
    scorer = Scorer(backbone, detector_set.detectors, keep_features=True)
    scorer.is_fitted = True
    for name, rows in scorer.run(Sets(None, sets), guard.loop).scored.items():
        detector_set.by_detector(rows.scores, name)  # which refuses NaN
    for shape in sorted(set().union(*scorer.shapes.values())):
        check_input_shape(shape, guard.input_shape, guard.takes_any_size)
    if known.groups is not None and len(known.groups) != (count := len(scorer.scored["id"].scores)):
        raise InputError(f"groups= has {len(known.groups):,} entries for {count:,} images.")
    return scorer


def junk_among(
    images: ImageSet, rows: Scored, usable: np.ndarray, target: float | None, detector: str
) -> np.ndarray:
    """Return a mask of the `usable` images that are junk, and of the others in their groups."""
    groups = _independent_groups(images, rows)
    places = _one_of_each(groups, usable)
    tpr = target or conformal.attainable(len(places))
    conformal.threshold_rank(len(places), tpr, None, _unit_of(images))
    is_junk = find_junk(images, places, rows.subset(places), tpr, detector)
    return np.isin(groups, groups[places[is_junk]]) & usable


def _independent_groups(images: ImageSet, rows: Scored) -> np.ndarray:
    """Number the images so that copies, and images of one object, share a number."""
    pairs = [equal_pairs(rows.fingerprints)]
    if images.groups is not None:
        pairs.append(equal_pairs(images.groups))
    return linked(len(rows.scores), *pairs)


def _one_of_each(groups: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the place of one usable image of each group."""
    places = np.flatnonzero(usable)
    return places[one_per_group(groups[places])]


def _unit_of(images: ImageSet) -> str:
    has_groups = images.groups is not None and len(set(images.groups)) < len(images.groups)
    return "groups" if has_groups else "images"


def set_threshold(
    guard: "Guard",
    images: ImageSet,
    scored: Mapping[str, Scored],
    usable: np.ndarray,
    target: float | None,
    confidence: float | None,
    per_class: bool,
) -> None:
    """Set the threshold on the `usable` images of the set `id`, one of each group.

    The other sets are OOD, and are only counted. Without a `target`, the share to accept is what
    the number of images allows.
    """
    rows, unit = scored["id"], _unit_of(images)
    kept = rows.subset(_one_of_each(_independent_groups(images, rows), usable))
    tpr = target or conformal.attainable(len(kept.scores))
    conformal.threshold_rank(len(kept.scores), tpr, confidence, unit)

    thresholds = Thresholds(
        kept.scores[:, 0], kept.predicted, len(guard.names), tpr, confidence, per_class
    )
    few = thresholds.too_few(guard.names) if per_class else []
    if few:
        shared = (
            "use the common threshold" if thresholds.groups.min() < 0 else "share one threshold"
        )
        warn(
            f"A class needs {conformal.images_needed(tpr, confidence)} calibration {unit} "
            f"predicted as it for a threshold of its own. These {shared}, and have "
            f"no guarantee of their own: {some(few, 20)}."
        )
    guard.catches = {
        name: _caught(thresholds, each) for name, each in scored.items() if name != "id"
    }
    guard.calibration, guard.unit, guard.calibrated_on = thresholds, unit, rows.fingerprints
    guard.follow_model()


def rejected(thresholds: Thresholds, rows: Scored) -> np.ndarray:
    device = thresholds.scores.device
    parts = zip(rows.predicted.split(1024), rows.scores[:, 0].split(1024), strict=True)
    return torch.cat([thresholds(a.to(device), b.to(device))[1] for a, b in parts]).cpu().numpy()


def _caught(thresholds: Thresholds, rows: Scored) -> dict[str, float]:
    count, total = int(rejected(thresholds, rows).sum()), len(rows.scores)
    low, high = conformal.share_interval(count, total)
    return {"images": total, "rejected": count / total, "low": low, "high": high}


def _seen(guard: "Guard", held_out: ImageSet, rows: Scored, groups: Any) -> np.ndarray:
    """A mask of the images that were fitted on, or that show an object which was."""
    fitted = np.isin(rows.fingerprints, guard.fitted_on)
    # Where only a sample was fitted on, the others will be of the training set as well.
    if fitted.all() or (guard.selection.train_limit and fitted.mean() > ACCIDENTAL_OVERLAP):
        raise InputError(
            f"{fitted.sum():,} of the {len(fitted):,} calibration images were also used for "
            "fitting, so they would set too strict a threshold. Give held-out ones."
        )
    leave_out(held_out, fitted, "were also used for fitting")
    train, alike = guard.training_images, np.zeros_like(fitted)
    if train and held_out.can_reread:
        train = with_groups_if_named(train, groups)
        alike = alike_in_pixels(held_out, train)
    if guard.training_rows:
        features, labels = guard.training_rows
        alike |= has_near(rows.pooled, features, rows.predicted, labels)
    return fitted | leaking(held_out, train, alike, among=~fitted)
