"""Testing a guard on labelled sets at its own threshold, alone or against another."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from PIL import ImageOps

from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names
from protomask.data.splits.groups import one_per_group, with_groups, with_groups_if_named
from protomask.data.splits.likeness import first_equal
from protomask.data.text import fold
from protomask.detectors.scores import check_class_order
from protomask.engine.cache import cache_root
from protomask.engine.scorer import Scored
from protomask.errors import InputError, option, some
from protomask.evaluation.results import Results
from protomask.files import PathName, write
from protomask.guard.calibrating import rejected, score_sets
from protomask.guard.check_results import Check, Estimate, paired_difference, share_of, title_of
from protomask.guard.heatmaps import SIDE, drawn, map_of
from protomask.reports.mistakes import worst_mistakes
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
        if not 0 <= (floor or 0) <= 1:
            raise InputError(f"{option(f'min_{measure}')} is a share such as 0.9, not {floor}.")
    guards = [guard, against] if against else [guard]
    thresholds = [each.calibrated() for each in guards]
    sets = _open_sets(guard, known, ood, groups)
    for images in sets.values() if page else ():
        images.keep_previews()
    changes = {"cache_dir": cache_root(cache_dir), "tuned": True} if cache_dir else {}
    runs = [score_sets(each, sets, **changes).scored for each in guards]

    notes = list[str]()
    places = {
        name: _counted(sets[name], guards, [run[name] for run in runs], notes) for name in sets
    }
    runs = [{name: run[name].subset(places[name]) for name in sets} for run in runs]
    classes = sets["id"].classes or guard.names
    now, *before = (_outcomes(each, run, classes) for each, run in zip(guards, runs, strict=True))
    scores = [{name: rows.scores[:, 0].numpy() for name, rows in run.items()} for run in runs]
    figures, differences, verdict = {key: share_of(now[key]) for key in now}, {}, None
    if against:
        differences = {
            key: paired_difference(now[key], before[0][key]) for key in now if key in before[0]
        }
        verdict, sentence = _verdict(now, before[0], thresholds[1].tpr)
        notes.append(sentence)
    if novel := list(sets)[1:]:
        results = Results(
            dict(zip(("now", "before"), scores, strict=False)), {"average": novel}, bootstrap=1000
        )
        figures |= _aurocs(results.rows, scores[0])
        differences |= _aurocs(results.differences("before"), scores[0]) if against else {}
    check = Check(figures, differences, verdict, _failures(figures, floors), notes)
    if page:
        has_maps = guard.shows_defects and all(images.can_reread for images in sets.values())

        def lookup(name: str, index: int) -> Any:
            at, images = int(places[name][index]), sets[name]
            image, label = images.image(at), int(runs[0][name].predicted[index])
            if has_maps:
                image = drawn(
                    guard,
                    ImageOps.contain(image, (SIDE, SIDE)),
                    map_of(guard, images.source(at)),
                    label,
                )
            return image, images.name(at) + f", as {guard.names[label]}" * guard.has_classes

        is_ood = {name: rejected(thresholds[0], rows) for name, rows in runs[0].items()}
        title = f"Check of {guard.path.name if guard.path else 'a guard'}"
        mistakes = worst_mistakes(scores[0], is_ood, lookup, SIDE if has_maps else 112)
        write(
            page,
            render(
                "check.html",
                title=title,
                check=check,
                mistakes=mistakes,
                has_maps=has_maps,
            ),
        )
    return check


def _open_sets(guard: "Guard", known: Any, ood: Any, groups: Any) -> dict[str, ImageSet]:
    """Without classes, the known images keep their own, by which they are counted."""
    images = guard.selection.known(known)
    if images.labels is not None and guard.has_classes:
        images = align(images, guard.classes or class_names(images, len(guard.names)))
    novel = guard.selection.novel_sets(ood)
    novel = {name: with_groups_if_named(each, groups) for name, each in novel.items()}
    return {"id": with_groups(images, groups)} | novel


def _counted(
    images: ImageSet, guards: list["Guard"], runs: list[Scored], notes: list[str]
) -> np.ndarray:
    """The places of the images that no guard has seen, one of each group."""
    is_same_order = runs[0].fingerprints.equal(runs[-1].fingerprints)
    if guards[0].transform == guards[-1].transform and not is_same_order:
        raise InputError(f"To compare guards, {images.origin} must not shuffle or augment.")
    is_seen = np.zeros(len(runs[0].scores), bool)
    for guard, rows in zip(guards, runs, strict=True):
        is_seen |= np.isin(rows.fingerprints, torch.cat([guard.fitted_on, guard.calibrated_on]))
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
    places = np.flatnonzero(~is_seen)
    return places[one_per_group(images.groups[places])]


def _outcomes(guard: "Guard", run: Mapping[str, Scored], classes: tuple[str, ...]) -> Outcomes:
    is_ood = {name: rejected(guard.calibrated(), rows) for name, rows in run.items()}
    accepted, labels, predicted = ~is_ood.pop("id"), run["id"].labels, run["id"].predicted
    found = {("accepted", "id"): accepted}
    if labels.max() >= len(classes) and guard.has_classes:
        raise InputError(f"The guard has {len(classes)} classes, but a label is {labels.max()}.")
    if 0 <= labels.min() < labels.max() < len(classes):
        found |= {("accepted_by_class", classes[c]): accepted[labels == c] for c in labels.unique()}
    if labels.min() >= 0 and guard.has_classes:
        if guard.classes and guard.classes != classes:  # of the other guard
            number_of = {fold(name): label for label, name in enumerate(classes)}
            numbers = torch.tensor([number_of.get(fold(name), -1) for name in guard.classes])
            predicted = numbers[predicted]
        check_class_order(labels, predicted, classes)
        found["accuracy", "id"] = (predicted == labels).numpy()
    return found | {("caught", name): flags for name, flags in is_ood.items()}


def _aurocs(rows: list[Any], scores: Mapping[str, np.ndarray]) -> dict[tuple[str, str], Estimate]:
    return {
        ("auroc", name): Estimate(
            row["auroc"] / 100, row["auroc_low"] / 100, row["auroc_high"] / 100, len(scores[name])
        )
        for row in rows
        if row["detector"] == "now" and (name := row["ood_set"]) in scores
    }


def _verdict(now: Outcomes, before: Outcomes, tpr: float) -> tuple[str, str]:
    """Any loss makes it worse. Two guards that both meet the target TPR accept alike."""
    keys = [key for key in now if key in before and key[0] != "accepted_by_class"]
    if min(share_of(each["accepted", "id"]).high for each in (now, before)) >= tpr:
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
                f"{option(f'min_{measure}')} needs labels, or an OOD set, to measure it on."
            )
        failures += [
            f"Failed: {title} is {percent(value)}, under the floor of {percent(floor)}."
            for title, value in found.items()
            if value < (floor or 0)
        ]
    return failures
