"""Testing a guard on labelled sets at its own threshold, alone or against another."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names, folder_names
from protomask.data.splits.likeness import first_equal
from protomask.data.splits.objects import one_of_each, with_objects, with_objects_if_named
from protomask.data.text import fold
from protomask.detectors.scores import check_class_order
from protomask.engine.cache import cache_root
from protomask.engine.scorer import Scored
from protomask.errors import InputError, option, some
from protomask.evaluation.results import Results
from protomask.files import PathName, write
from protomask.guard.calibrating import rejected, score_sets
from protomask.guard.check_results import Check, Estimate, paired_difference, share_of, title_of
from protomask.reports.page import worst_mistakes
from protomask.reports.templates import render
from protomask.reports.text import percent

if TYPE_CHECKING:
    from protomask.guard.guard import Guard

#: By measure and name, whether each image came out right.
Outcomes = dict[tuple[str, str], np.ndarray]


def check_guard(
    guard: "Guard",
    against: "Guard | None",
    known: Any,
    ood: Any,
    groups: Any,
    floors: Mapping[str, float | None],
    page: Path | None,
    cache_dir: PathName | None,
) -> Check:
    """`Guard.check` has the arguments."""
    for measure, floor in floors.items():
        if floor is not None and not 0 <= floor <= 1:
            raise InputError(f"{option(f'min_{measure}')} is a share such as 0.9, not {floor}.")
    guards = [guard, against] if against else [guard]
    thresholds = [each.calibrated() for each in guards]
    sets = _open_sets(guard, known, ood, groups)
    for images in sets.values() if page else ():
        images.keep_previews()
    changes = {"cache_dir": cache_root(cache_dir), "tuned": True} if cache_dir else {}
    runs = [score_sets(each, sets, **changes).scored for each in guards]

    places, notes = {}, list[str]()
    for name, images in sets.items():
        places[name] = _counted(images, guards, [run[name] for run in runs], notes)
    runs = [{name: run[name].subset(places[name]) for name in sets} for run in runs]
    classes = sets["id"].classes or guard.names
    outcomes = [_outcomes(each, run, classes) for each, run in zip(guards, runs, strict=True)]
    figures = {key: share_of(flags) for key, flags in outcomes[0].items()}
    aurocs, auroc_changes = _aurocs(runs)
    check = Check(figures | aurocs, notes=notes, failures=_failures(figures | aurocs, floors))
    if against:
        changed = {
            k: paired_difference(outcomes[0][k], v) for k, v in outcomes[1].items() if k in figures
        }
        verdict, sentence = _verdict(outcomes[0], outcomes[1], thresholds[1].tpr)
        check = replace(
            check, differences=changed | auroc_changes, verdict=verdict, notes=[*notes, sentence]
        )
    if page:

        def lookup(name: str, index: int) -> Any:
            at, images = int(places[name][index]), sets[name]
            taken_for = f", as {guard.names[runs[0][name].predicted[index]]}" * guard.has_classes
            return images.picture(at), images.name(at) + taken_for

        scores = {name: rows.scores[:, 0].numpy() for name, rows in runs[0].items()}
        is_ood = {name: rejected(thresholds[0], rows) for name, rows in runs[0].items()}
        title = f"Check of {guard.path.name if guard.path else 'a guard'}"
        mistakes = worst_mistakes(scores, is_ood, lookup)
        write(page, render("check.html", title=title, check=check, mistakes=mistakes))
    return check


def _open_sets(guard: "Guard", known: Any, ood: Any, groups: Any) -> dict[str, ImageSet]:
    """Without classes, the known images keep their own, by which they are counted."""
    images = guard.selection.known(known)
    if images.labels is not None and guard.has_classes:
        classes = guard.classes or class_names(images, len(guard.names))
        images = replace(align(images, folder_names(images, classes)), classes=classes)
    novel = guard.selection.novel_sets(ood)
    novel = {name: with_objects_if_named(each, groups) for name, each in novel.items()}
    return {"id": with_objects(images, groups)} | novel


def _counted(
    images: ImageSet, guards: list["Guard"], runs: list[Scored], notes: list[str]
) -> np.ndarray:
    """The places of the images that no guard has seen, one of each object."""
    if guards[0].transform == guards[-1].transform and not runs[0].fingerprints.equal(
        runs[-1].fingerprints
    ):
        raise InputError(f"To compare guards, {images.origin} must not shuffle or augment.")
    is_seen = np.zeros(len(runs[0].scores), bool)
    for guard, rows in zip(guards, runs, strict=True):
        is_seen |= np.isin(rows.fingerprints, torch.cat([guard.fitted_on, guard.calibrated_on]))
    if images.objects is not None:
        objects = first_equal(images.objects)
        is_seen = np.isin(objects, objects[is_seen])
    why = "a guard was fitted or calibrated on"
    if is_seen.all():
        raise InputError(f"{images.origin} has only images that {why}. Give new ones.")
    if is_seen.any():
        notes.append(f"Left out {is_seen.sum():,} images of {images.origin} that {why}.")
    if images.objects is None:
        return np.flatnonzero(~is_seen)
    notes.append(f"In {images.origin}, one image counts for each object.")
    places = np.flatnonzero(~is_seen)
    return places[one_of_each(images.objects[places])]


def _outcomes(guard: "Guard", run: Mapping[str, Scored], classes: tuple[str, ...]) -> Outcomes:
    is_ood = {name: rejected(guard.calibrated(), rows) for name, rows in run.items()}
    accepted, labels, predicted = ~is_ood.pop("id"), run["id"].labels, run["id"].predicted
    found = {("accepted", "id"): accepted}
    if labels.max() >= len(classes) and guard.has_classes:
        raise InputError(f"The guard has {len(classes)} classes, but a label is {labels.max()}.")
    for label in (
        labels.unique().tolist() if 0 <= labels.min() < labels.max() < len(classes) else ()
    ):
        found["accepted_by_class", classes[label]] = accepted[labels == label]
    if labels.min() >= 0 and guard.has_classes:
        if guard.classes and guard.classes != classes:  # of the other guard
            number_of = {fold(name): label for label, name in enumerate(classes)}
            predicted = torch.tensor([number_of.get(fold(name), -1) for name in guard.classes])[
                predicted
            ]
        check_class_order(labels, predicted, classes)
        found["accuracy", "id"] = (predicted == labels).numpy()
    return found | {("caught", name): flags for name, flags in is_ood.items()}


def _aurocs(runs: list[dict[str, Scored]]) -> list[dict[tuple[str, str], Estimate]]:
    """The first guard's, and their differences from a second one's."""
    novel = list(runs[0])[1:]
    if not novel:
        return [{}, {}]
    scores = [{name: rows.scores[:, 0].numpy() for name, rows in run.items()} for run in runs]
    results = Results(dict(zip("ab", scores, strict=False)), {"average": novel}, bootstrap=1000)
    return [
        {
            ("auroc", name): Estimate(
                *(row[f"auroc{end}"] / 100 for end in ("", "_low", "_high")), len(scores[0][name])
            )  # type: ignore[call-arg]
            for row in rows
            if row["detector"] == "a" and (name := row["ood_set"]) in novel
        }
        for rows in (results.rows, results.differences("b") if runs[1:] else [])
    ]


def _verdict(now: Outcomes, before: Outcomes, tpr: float) -> tuple[str, str]:
    """Any loss makes it worse. Two guards that both meet the target TPR accept alike."""
    keys = [key for key in now if key in before and key[0] != "accepted_by_class"]
    if min(share_of(each["accepted", "id"]).high for each in (now, before)) >= tpr:
        keys.remove(("accepted", "id"))
    changes = {title_of(*key): paired_difference(now[key], before[key], len(keys)) for key in keys}
    gains = some([title for title, change in changes.items() if change.low > 0])
    if losses := some([title for title, change in changes.items() if change.high < 0]):
        return "worse", f"This guard is worse in: {losses}." + f" It gains in: {gains}." * bool(
            gains
        )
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
                f"{option(f'min_{measure}')} needs labels, or an OOD set, to measure it on."
            )
        failures += [
            f"Failed: {title} is {percent(value)}, under the floor of {percent(floor)}."
            for title, value in found.items()
            if value < (floor or 0)
        ]
    return failures
