"""Setting a guard's threshold on held-out pictures, and warning of each cause to distrust it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from protomask.data.fingerprints import shared_count
from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets
from protomask.data.splits.leaks import leak_between, leak_in_features
from protomask.data.splits.objects import SIMILAR, one_of_each, with_objects
from protomask.engine.scorer import Scored, Scorer
from protomask.errors import InputError, option, some, warn
from protomask.guard import conformal
from protomask.guard.checks import labelled, warn_if_unsuitable
from protomask.guard.junk import warn_of_junk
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
    guard.ready()
    selection = guard.selection
    held_out = with_objects(labelled(selection.known(images, role="val"), guard.classes), groups)
    sets = {"id": held_out} | selection.recorded_unknown() | selection.novel_sets(ood)
    objects, panel = held_out.objects, guard.panel

    backbone = guard.new_backbone(
        guard.model, panel.transform, guard.spec, held_out, fitted=panel.extractor
    )
    held_out.keep_previews()
    scorer = Scorer(backbone, panel.detectors, keep_features=True)
    scorer.is_fitted = True
    scored = scorer.run(Sets(None, sets), guard.loop).scored
    rows = scored["id"]
    leak = _leak(guard, held_out, groups, rows)
    if objects is not None and len(objects) != len(rows.scores):
        raise InputError(f"groups= has {len(objects):,} entries for {len(rows.scores):,} pictures.")

    set_threshold(guard, scored, tpr, confidence, per_class, objects)
    guard.training_rows, guard.backbone_path = None, backbone.extractor.paths_taken()
    warn_of_junk(
        held_out, rows.scores[:, 0], conformal.threshold_rank(len(rows.scores), tpr, confidence)
    )
    if leak:
        warn(f"Do not rely on the promise to accept {100 * tpr:g} %. {leak}")
    log(calibration_summary(guard, held_out.origin, leak))


def set_threshold(
    guard: "Guard",
    scored: Mapping[str, Scored],
    tpr: float,
    confidence: float | None,
    per_class: bool,
    objects: np.ndarray | None,
) -> None:
    """On the set `id`. The others are OOD: they are only counted, and move no threshold."""
    held_out, count, unit = scored["id"], len(guard.names), "images"
    if objects is not None and len(set(objects)) < len(objects):
        # Pictures of one object are not independent, so only one of them may count.
        counted = one_of_each(objects)
        held_out = Scored(*(column[counted] for column in held_out))
        unit = "objects"
    conformal.threshold_rank(len(held_out.scores), tpr, confidence, unit)
    for name, rows in scored.items():  # which refuses NaN
        guard.panel.by_detector(rows.scores, "calibration" if name == "id" else name)
    warn_if_unsuitable(held_out, guard.fitted_on, guard.profile, count)
    thresholds = Thresholds(
        held_out.scores[:, 0], held_out.predicted, count, tpr, confidence, per_class
    )
    few = thresholds.too_few(guard.names) if per_class else []
    if few:
        shared = "take the common one" if thresholds.groups.min() < 0 else "share one"
        warn(
            f"A class needs {conformal.images_needed(tpr, confidence)} calibration {unit} "
            f"predicted as it for a threshold of its own. These {shared}, and have "
            f"no promise of their own: {some(few, 20)}."
        )
    guard.catches = {
        name: _caught(thresholds, rows) for name, rows in scored.items() if name != "id"
    }
    guard.calibration, guard.unit = thresholds, unit
    guard.follow_model()


def _caught(thresholds: Thresholds, rows: Scored) -> dict[str, float]:
    _, is_ood = thresholds(rows.predicted, rows.scores[:, 0])
    count, total = int(is_ood.sum()), len(is_ood)
    low, high = conformal.share_interval(count, total)
    return {"images": total, "rejected": count / total, "low": low, "high": high}


def _leak(guard: "Guard", held_out: ImageSet, groups: Any, rows: Scored) -> str | None:
    if shared_count(rows.fingerprints, guard.fitted_on) > len(rows.scores) / 10:
        return None  # which has a warning of its own
    leak = None
    if held_out.can_reread and guard.training_images:
        train = guard.training_images
        if isinstance(groups, str) and groups != SIMILAR:
            try:
                train, held_out = with_objects(train, groups), with_objects(held_out, groups)
            except InputError as error:  # only the held-out pictures name their objects
                warn(f"The training pictures could not be compared by {option('groups')}. {error}")
        leak = leak_between(with_objects(held_out), with_objects(train))
    if leak is None and guard.training_rows:
        leak = leak_in_features(rows.pooled, rows.predicted, *guard.training_rows)
    return leak
