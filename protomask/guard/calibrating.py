"""Setting a guard's threshold on those held-out images that may count."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP
from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets
from protomask.data.splits.groups import one_per_group, with_groups, with_groups_if_named
from protomask.data.splits.leaks import alike_in_pixels, leaking, leave_out
from protomask.data.splits.likeness import equal_pairs, has_near, linked
from protomask.engine.scorer import Scored, Scorer
from protomask.errors import InputError, some, warn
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
) -> None:
    """`Guard.calibrate` has the arguments."""
    conformal.check_request(tpr, confidence)
    selection = guard.selection
    held_out = with_groups(labelled(selection.known(images, role="val"), guard.classes), groups)
    held_out.keep_previews()
    sets = {"id": held_out} | selection.recorded_unknown() | selection.novel_sets(ood)
    scorer = score_sets(guard, sets)
    rows = scorer.scored["id"]
    is_new = ~_seen(guard, held_out, rows, groups)
    refuse_unsuitable(rows.subset(is_new), guard.profile, guard.names)
    set_threshold(guard, held_out, scorer.scored, is_new, tpr, confidence, per_class)
    guard.training_rows, guard.cross_fitted = None, False
    guard.backbone_path = scorer.backbone.extractor.paths_taken()
    log(calibration_summary(guard, held_out.origin))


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
    if known.groups is not None and len(known.groups) != (count := len(scorer.scored["id"].scores)):
        raise InputError(f"groups= has {len(known.groups):,} entries for {count:,} images.")
    return scorer


def set_threshold(
    guard: "Guard",
    images: ImageSet,
    scored: Mapping[str, Scored],
    usable: np.ndarray,
    target: float | None,
    confidence: float | None,
    per_class: bool,
) -> None:
    """On the `usable` images of the set `id`. The others are OOD, and are only counted.

    Without a `target` TPR, it is what the number of images allows.
    """
    rows, unit = scored["id"], "images"
    # Copies, and images of one object, are not independent. So one of each group counts.
    pairs = [equal_pairs(rows.fingerprints)]
    if images.groups is not None and len(set(images.groups)) < len(images.groups):
        pairs, unit = [*pairs, equal_pairs(images.groups)], "groups"
    places = np.flatnonzero(usable)
    places = places[one_per_group(linked(len(usable), *pairs)[places])]
    tpr = target or conformal.attainable(len(places))
    conformal.threshold_rank(len(places), tpr, confidence, unit)
    is_junk = np.zeros_like(usable)
    is_junk[places] = find_junk(images, places, rows.scores[places, 0], tpr, guard.detector)
    why = "are blank, noise or far unlike all others, and would have lowered the threshold"
    kept = rows.subset(places[~leave_out(images, is_junk, why)[places]])
    tpr = target or conformal.attainable(len(kept.scores))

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
