"""Setting a guard's threshold on held-out pictures, and warning of each cause to distrust it."""

from collections.abc import Callable
from typing import Any

from protomask.data.fingerprints import shared_count
from protomask.data.image_set import ImageSet
from protomask.data.sets import Selection, Sets
from protomask.data.splits.leaks import leak_between, leak_in_features
from protomask.data.splits.objects import SIMILAR, with_objects
from protomask.engine.backbone import Backbone
from protomask.engine.scorer import Loop, Scored, Scorer
from protomask.errors import InputError, option, warn
from protomask.guard import conformal
from protomask.guard.checks import labelled
from protomask.guard.guarded_model import GuardedModel
from protomask.guard.junk import JunkFinder
from protomask.guard.summaries import calibration_summary
from protomask.log import log


def calibrate(
    guard: GuardedModel,
    new_backbone: Callable[..., Backbone],
    loop: Loop | None,
    selection: Selection,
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
    held_out = with_objects(labelled(selection.known(images, role="val"), guard.classes), groups)
    sets = {"id": held_out} | selection.recorded_unknown() | selection.novel_sets(ood)
    objects, panel = held_out.objects, guard.panel

    backbone = new_backbone(
        guard.model, panel.transform, guard.spec, held_out, fitted=panel.extractor
    )
    junk = JunkFinder(held_out, panel.transform)
    scorer = Scorer(backbone, panel.detectors, keep_features=True, watch=junk.watch)
    scorer.is_fitted = True
    scored = scorer.run(Sets(None, sets), loop).scored
    rows = scored["id"]
    leak = _leak(guard, held_out, groups, rows)
    if objects is not None and len(objects) != len(rows.scores):
        raise InputError(f"groups= has {len(objects):,} entries for {len(rows.scores):,} pictures.")

    guard.calibrate(scored, tpr, confidence, per_class, objects)
    guard.training_rows, guard.backbone_path = None, backbone.extractor.paths_taken()
    junk.warn(rows.scores[:, 0], conformal.threshold_rank(len(rows.scores), tpr, confidence))
    if leak:
        warn(f"Do not rely on the promise to accept {100 * tpr:g} %. {leak}")
    log(calibration_summary(guard, held_out.origin, leak))


def _leak(guard: GuardedModel, held_out: ImageSet, groups: Any, rows: Scored) -> str | None:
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
