"""Testing a guard at its own threshold, and optionally comparing it with another guard."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from protomask.data.good_parts import refuse_unsorted_subfolders, subfolders_of
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names
from protomask.data.splits.groups import with_groups, with_groups_if_named
from protomask.data.splits.likeness import first_equal
from protomask.data.text import fold
from protomask.detectors.scores import check_class_order
from protomask.engine.runtime import Runtime
from protomask.engine.scorer import Scored
from protomask.errors import InputError, option, some
from protomask.evaluation.results import Results
from protomask.guard.calibration import Calibration, ScoredSet, one_of_each, rejected
from protomask.guard.check_page import write_check_page
from protomask.guard.check_results import Check, title_of
from protomask.guard.estimates import Estimate, paired_difference, share_of
from protomask.guard.judge import Judge
from protomask.guard.provenance import Provenance
from protomask.guard.scoring import score_sets
from protomask.guard.trade_off import trade_off_of
from protomask.reports.text import percent

#: For each metric, keyed by measure and name, a boolean array of the images handled correctly.
Outcomes = dict[tuple[str, str], np.ndarray]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A calibrated guard (a classifier with an OOD detector and a threshold) under test."""

    judge: Judge
    provenance: Provenance
    calibration: Calibration
    runtime: Runtime


#: One guard's scores and predictions on each dataset, keyed by the dataset's name.
Run = dict[str, Scored]


def check_guard(
    guard: Candidate,
    rival: Candidate | None,
    known: Any,
    ood: Any,
    groups: Any,
    all_good: bool,
    floors: Mapping[str, float | None],
    page: Path | None,
) -> Check:
    """Measure a guard's accuracy and its acceptance and rejection rates on test data.

    This implements `Guard.check`.

    Args:
        guard: The guard to test.
        rival: Another guard to compare with on the same images, if any.
        known: The in-distribution test images.
        ood: The OOD datasets.
        groups: How to identify images of the same object, such as the column name "patient". Only
            one image per object is counted.
        all_good: Whether the user has confirmed that no subfolder of `known` holds defective parts.
        floors: The lowest passing value of each metric, such as `{"auroc": 0.9}`. A value of None
            sets no requirement.
        page: The path of an HTML report to write, if any.
    """
    _check_floors(floors)
    sets = _open_sets(guard.provenance, known, ood, groups)
    may_hold_bad_parts = guard.judge.has_maps and not all_good
    if may_hold_bad_parts:
        _refuse_unsorted(subfolders_of(sets["id"], known), guard.provenance, sets["id"].origin)
    if page:
        for images in sets.values():
            images.keep_previews()

    candidates = [guard, rival] if rival else [guard]
    scorers = [
        score_sets(each.judge.detector_set, each.provenance, sets, each.runtime)
        for each in candidates
    ]
    runs = [scorer.scored for scorer in scorers]
    if may_hold_bad_parts and not guard.provenance.classes:
        # A data loader's labels are known only now that it has been iterated.
        labels = list(map(str, runs[0]["id"].labels.tolist()))
        _refuse_unsorted(labels, guard.provenance, sets["id"].origin)
    notes: list[str] = []
    places = {}
    for name, images in sets.items():
        places[name] = _counted(images, candidates, [run[name] for run in runs], notes)
    runs = [{name: run[name].subset(places[name]) for name in sets} for run in runs]

    classes = sets["id"].classes or guard.provenance.names
    outcomes = _outcomes(guard, runs[0], classes, scorers[0].is_class_order_certain)
    figures = {key: share_of(flags) for key, flags in outcomes.items()}
    differences, verdict = {}, None
    if rival:
        before = _outcomes(rival, runs[1], classes, scorers[1].is_class_order_certain)
        shared = [key for key in outcomes if key in before]
        differences = {key: paired_difference(outcomes[key], before[key]) for key in shared}
        verdict, sentence = _verdict(outcomes, before, rival.calibration.thresholds.tpr)
        notes.append(
            "The conclusion uses wider intervals than the table, as it combines several tests."
        )
        notes.append(sentence)

    scores = [{name: rows.scores[:, 0].numpy() for name, rows in run.items()} for run in runs]
    ood_names = list(sets)[1:]
    if ood_names:
        by_guard = dict(zip(("now", "before"), scores, strict=False))
        results = Results(by_guard, {"average": ood_names}, bootstrap=1000)
        figures |= _aurocs(results.rows, scores[0])
        if rival:
            differences |= _aurocs(results.differences("before"), scores[0])

    scored = {name: ScoredSet.of(rows) for name, rows in runs[0].items()}
    trade_off = trade_off_of(guard.calibration.thresholds, scored.pop("id"), scored)
    check = Check(figures, differences, verdict, _failures(figures, floors), notes, trade_off)
    if page:
        write_check_page(page, check, guard.judge, guard.provenance.path, sets, places, runs[0])
    return check


def _refuse_unsorted(subfolders: Sequence[str], provenance: Provenance, origin: str) -> None:
    advice = f"Give the folder of good parts as {option('id')}, and the others as {option('ood')}."
    refuse_unsorted_subfolders(subfolders, origin, provenance.classes or (), advice)


def _check_floors(floors: Mapping[str, float | None]) -> None:
    for measure, floor in floors.items():
        if floor is not None and not 0 <= floor <= 1:
            raise InputError(
                f"{option(f'min_{measure}')} must be a fraction between 0 and 1, such as 0.9, "
                f"not {floor}."
            )


def _open_sets(provenance: Provenance, known: Any, ood: Any, groups: Any) -> dict[str, ImageSet]:
    """Open the datasets for testing a guard, and return them in a dict keyed by name.

    The in-distribution dataset `known` comes first, under the key "id", followed by the datasets in
    `ood`. If the guard is a classifier, the labels of `known` are renumbered to match its outputs.
    """
    images = provenance.selection.known(known)
    if images.labels is not None and provenance.has_classes:
        images = align(images, provenance.classes or class_names(images, provenance.class_count))
    elif provenance.classes:
        images = align(images, provenance.classes)
    novel = provenance.selection.novel_sets(ood)
    novel = {name: with_groups_if_named(each, groups) for name, each in novel.items()}
    return {"id": with_groups(images, groups)} | novel


def _counted(
    images: ImageSet, guards: list[Candidate], runs: list[Scored], notes: list[str]
) -> np.ndarray:
    """Select the images to test the `guards` on, and return their indices.

    An image is left out if any of the guards was fitted or calibrated on it. If several images show
    the same object, only one is kept. Sentences that tell the user what was left out are appended
    to `notes`.

    `runs` holds each guard's results on `images`.
    """
    is_same_order = runs[0].fingerprints.equal(runs[-1].fingerprints)
    if guards[0].judge.transform == guards[-1].judge.transform and not is_same_order:
        raise InputError(f"To compare guards, {images.origin} must not shuffle or augment.")

    is_seen = np.zeros(len(runs[0].scores), bool)
    for guard, rows in zip(guards, runs, strict=True):
        seen = torch.cat([guard.provenance.fitted_on, guard.calibration.calibrated_on])
        is_seen |= np.isin(rows.fingerprints, seen)
    if images.groups is not None:
        groups = first_equal(images.groups)
        is_seen = np.isin(groups, groups[is_seen])

    why = "a guard was fitted or calibrated on"
    if is_seen.all():
        raise InputError(f"{images.origin} has only images that {why}. Give new ones.")
    if is_seen.any():
        notes.append(f"Left out {is_seen.sum():,} images of {images.origin} that {why}.")
    if images.groups is None:
        return np.flatnonzero(~is_seen)
    notes.append(f"In {images.origin}, one image counts for each group.")
    return one_of_each(images.groups, ~is_seen)


def _outcomes(
    guard: Candidate, run: Run, classes: tuple[str, ...], is_class_order_certain: bool
) -> Outcomes:
    """Compute the per-image results from which the guard's test metrics are averaged.

    Return a dict of boolean arrays, with one entry per image in each array. The keys are:

    - `("accepted", "id")`: whether each in-distribution image was accepted.
    - `("accepted_by_class", CLASS)`: the same, for the images of one class.
    - `("accuracy", "id")`: whether each in-distribution image was classified correctly.
    - `("caught", NAME)`: whether each image of the OOD dataset NAME was rejected.
    """
    is_ood = {name: rejected(guard.calibration.thresholds, rows) for name, rows in run.items()}
    accepted = ~is_ood.pop("id")
    labels, predicted = run["id"].labels, run["id"].predicted
    has_classes, own_classes = guard.provenance.has_classes, guard.provenance.classes
    if labels.max() >= len(classes) and has_classes:
        raise InputError(f"The guard has {len(classes)} classes, but a label is {labels.max()}.")

    outcomes = {("accepted", "id"): accepted}
    if 0 <= labels.min() < labels.max() < len(classes):
        for label in labels.unique():
            outcomes["accepted_by_class", classes[label]] = accepted[labels == label]
    if labels.min() >= 0 and has_classes:
        # The guard being compared with may have its classes in another order.
        if own_classes and own_classes != classes:
            number_of = {fold(name): label for label, name in enumerate(classes)}
            numbers = torch.tensor([number_of.get(fold(name), -1) for name in own_classes])
            predicted = numbers[predicted]
        if not is_class_order_certain:
            check_class_order(labels, predicted, classes)
        outcomes["accuracy", "id"] = (predicted == labels).numpy()
    return outcomes | {("caught", name): flags for name, flags in is_ood.items()}


def _aurocs(rows: list[Any], scores: Mapping[str, np.ndarray]) -> dict[tuple[str, str], Estimate]:
    return {
        ("auroc", name): Estimate(
            row["auroc"] / 100, row["auroc_low"] / 100, row["auroc_high"] / 100, len(scores[name])
        )
        for row in rows
        if row["detector"] == "now" and (name := row["ood_set"]) in scores
    }


def _verdict(now: Outcomes, before: Outcomes, tpr: float | None) -> tuple[str, str]:
    """Compare a new guard's per-image results (`now`) with an earlier guard's (`before`).

    Return `(verdict, explanation)`, where the verdict on the new guard is one of:

    - "worse", if any metric has dropped significantly.
    - "better", if some metric has risen significantly and none has dropped significantly.
    - "not shown to differ", if no change is significant.

    `tpr` is the target fraction of in-distribution images to accept. If both guards meet it within
    sampling error, their acceptance rates are not compared.
    """
    keys = [key for key in now if key in before and key[0] != "accepted_by_class"]
    # Exceeding the target is no gain. With a `tpr` of 0.95, accepting 99 % is no better than
    # accepting 95 %.
    if tpr and min(share_of(each["accepted", "id"]).high for each in (now, before)) >= tpr:
        keys.remove(("accepted", "id"))
    changes = {title_of(*key): paired_difference(now[key], before[key], len(keys)) for key in keys}
    gains = some([title for title, change in changes.items() if change.low > 0])
    if losses := some([title for title, change in changes.items() if change.high < 0]):
        return "worse", f"This guard is worse in: {losses}. It gains in: {gains or 'nothing'}."
    if gains:
        return "better", f"This guard is better in: {gains}. Nothing else is shown to differ."
    return "not shown to differ", "The two guards are not shown to differ on these images."


def _failures(
    figures: Mapping[tuple[str, str], Estimate], floors: Mapping[str, float | None]
) -> list[str]:
    failures = []
    for measure, floor in floors.items():
        found = {
            title_of(*key): figure.value for key, figure in figures.items() if key[0] == measure
        }
        if floor is not None and not found:
            raise InputError(
                f"{option(f'min_{measure}')} cannot be checked on this data. Accuracy needs "
                "labels, and the OOD metrics need an OOD set."
            )
        failures += [
            f"Failed: {title} is {percent(value)}, under the floor of {percent(floor)}."
            for title, value in found.items()
            if value < (floor or 0)
        ]
    return failures
