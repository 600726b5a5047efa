"""Copying a guard file with a new threshold, without fitting its detector again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from protomask.data.sets import Selection, is_given
from protomask.engine.runtime import Runtime
from protomask.errors import InputError, option
from protomask.files import PathName
from protomask.guard.calibration import Target
from protomask.guard.conformal import TPR, attainable
from protomask.guard.guard import Guard
from protomask.jobs.calibrate import check_float32, checked_guard_path, save_guard_file
from protomask.jobs.choices import DataChoice
from protomask.jobs.load import GuardSource, open_guard


@dataclass(frozen=True)
class Changes:
    """The requested changes to a guard's calibration. A field that is None is left unchanged.

    `Guard.calibrate` explains the fields.
    """

    tpr: float | None = None
    confidence: float | None = None
    per_class: bool | None = None
    threshold: float | None = None
    ood: Any = None
    groups: str | None = None
    unknown: Sequence[str] = ()
    all_good: bool = False
    #: Whether the new file holds the model's weights.
    holds_weights: bool | None = None


def recalibrate_guard_file(
    source: GuardSource, data: DataChoice, changes: Changes, runtime: Runtime, out: PathName
) -> None:
    """Load a guard, set its threshold again, and save the result to `out`.

    The threshold is set on the images `data.id` if they are given, or else on the calibration
    scores that the guard has stored.
    """
    _check_changes(changes, has_images=is_given(data.id))
    check_float32(runtime)
    path = checked_guard_path(out)

    selection = Selection(data.sources, limit=data.limit, seed=data.seed)
    guard = open_guard(source, runtime, selection)
    if guard.calibration is None and not is_given(data.id):
        raise InputError(
            f"{source.path} has never been calibrated, so it has no stored scores. "
            f"Give held-out images with {option('id')}."
        )
    if changes.holds_weights is False and guard.provenance.holds_weights and source.model is None:
        raise InputError(
            f"To leave the weights out of {source.path}, give the checkpoint that holds the same "
            f"weights, with {option('ckpt')}. A guard from `learn` has no such checkpoint."
        )
    target = _target_of(guard, changes, is_given(data.id))
    guard.calibrate(
        data.id,
        target.tpr or TPR,
        target.confidence,
        threshold=target.by_hand,
        per_class=target.per_class,
        ood=changes.ood,
        groups=changes.groups,
        unknown=changes.unknown,
        all_good=changes.all_good,
    )
    if runtime.loop.is_main:
        save_guard_file(guard, path, changes.holds_weights)


def _check_changes(changes: Changes, has_images: bool) -> None:
    """Raise an error if the requested changes contradict each other, or would change nothing."""
    Target(changes.tpr, changes.confidence, bool(changes.per_class), changes.threshold)
    if has_images:
        return
    if changes.groups or changes.unknown or changes.all_good:
        raise InputError(
            f"{option('groups')}, {option('unknown')} and {option('all_good', True)} describe new "
            f"images. Give those with {option('id')}."
        )
    targets = (changes.tpr, changes.confidence, changes.per_class, changes.threshold)
    if all(value is None for value in targets):
        raise InputError(
            f"Say what should change: new images with {option('id')}, another share to accept "
            f"with {option('tpr')}, or a {option('threshold')}."
        )


def _target_of(guard: Guard, changes: Changes, has_new_images: bool) -> Target:
    """Apply the requested `changes` to the guard's calibration target, and return the new target.

    The target says how to set the threshold, such as the fraction of in-distribution images to
    accept.
    """
    if changes.threshold is not None:
        return Target(None, by_hand=changes.threshold)
    per_class = changes.per_class
    if per_class is None:
        per_class = bool(guard.calibration and guard.calibration.thresholds.per_class)
    return Target(
        changes.tpr or _chosen_tpr(guard, has_new_images),
        changes.confidence or guard.confidence,
        per_class,
    )


def _chosen_tpr(guard: Guard, has_new_images: bool) -> float | None:
    """Return the true positive rate (TPR) to recalibrate a guard for, if the user requested none.

    This is normally the guard's current TPR. If there are new calibration images and the current
    TPR is just the default, return None, so that the default is worked out again for those images.
    """
    count = len(guard.calibration.scores) if guard.calibration else 0
    # The default is 0.95, or less if there are too few calibration images to guarantee that. New
    # images may therefore allow a higher TPR.
    was_limited = guard.tpr == attainable(count)
    return None if has_new_images and was_limited else guard.tpr
