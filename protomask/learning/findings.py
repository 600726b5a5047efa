"""What `learn` has found, in a few plain sentences."""

from collections.abc import Mapping, Sized

import numpy as np
from scipy.special import betaincinv

from protomask.data.splits.groups import counted, one_per_group
from protomask.engine.embedding import Embedded
from protomask.engine.scorer import Scored
from protomask.errors import option, some
from protomask.guard.calibrating import rejected
from protomask.guard.check_results import share_of
from protomask.guard.conformal import TPR, images_needed
from protomask.guard.guard import Guard
from protomask.guard.summaries import guarantee_text
from protomask.learning.defects import tested_text
from protomask.learning.fitting import rejected_by
from protomask.learning.split import LearningSplit, labels_in
from protomask.reports.text import interval_text, percent


def findings(
    split: LearningSplit, guard: Guard, known: Scored, suspects: Mapping[str, Sized]
) -> list[str]:
    """The accuracy, the share accepted, the share caught, and what would help most."""
    classes = f"in {len(split.classes):,} classes" if split.classes else "without classes"
    lines = [f"Learnt {counted(split.train.images)}, {classes}."]
    judged = f"{len(known.scores):,} held-out images"
    if guard.cross_fitted:
        judged = f"all {len(known.scores):,} images, each judged by a fit without its group"
    if split.classes:
        lines.append(f"Accuracy: {percent(known.accuracy)} of {judged}.")
    thresholds = guard.calibrated()
    count, rank = len(thresholds.scores), thresholds.rank
    low, high = 100 * betaincinv(count + 1 - rank, rank, [0.025, 0.975])
    expected = f"From {count:,} {guard.unit}, expect {low:.1f} to {high:.1f} % of new ones."
    lines.append(
        f"Known images accepted: {percent(1 - rejected(thresholds, known).mean())} of {judged}, "
        f"which set the threshold. {guarantee_text(guard) if thresholds.per_class else expected}"
    )
    if guard.cross_fitted:
        lines.append("That is an approximation: a cross-fitted threshold has no exact guarantee.")
    if thresholds.tpr < TPR and count < images_needed(TPR, None):
        lines.append(
            f"The target is {percent(thresholds.tpr)} on average. {percent(TPR)} would take "
            f"{images_needed(TPR, None)} {guard.unit}."
        )
    if tested := split.tested:
        share = _share(~rejected_by(guard, tested.features, tested.maps), tested)
        lines.append(f"Known images of {tested.images.origin} accepted: {share}.")
        if split.unknown and guard.shows_defects:
            lines.append(tested_text(tested, split.unknown))
    return [
        *lines,
        *_caught(split, guard),
        f"What would help most: {_advice(split, guard, suspects)}",
    ]


def _caught(split: LearningSplit, guard: Guard) -> list[str]:
    lines, kind = [], "Defects" if guard.shows_defects else "Look-alikes"
    if unknown := split.unknown:
        names = some(np.array(unknown.images.classes)[np.unique(labels_in(unknown))])
        share = _share(rejected_by(guard, unknown.features, unknown.maps), unknown)
        lines.append(f"{kind} caught: {share}, from the unknown classes {names}.")
    if split.examples:
        lines.append(
            f"Examples caught: {_share(guard.examples['caught'].numpy(), split.examples)}, each "
            "by a fit that had not seen its group. That describes these examples alone: if an "
            "earlier guard missed them all, new images of their kind are caught more often."
        )
    return lines or [
        f"{kind} caught: not measured, as there are none to try. {option('unknown')} keeps "
        "a class out for that, and `protomask check` tests the guard on any set."
    ]


def _share(flags: np.ndarray, images: Embedded) -> str:
    """The interval counts groups."""
    _, low, high, _ = share_of(flags[one_per_group(np.asarray(images.images.groups))])
    low, high = 100 * min(low, flags.mean()), 100 * max(high, flags.mean())
    interval = f"95 % interval {interval_text(low, high)}"
    return f"{percent(flags.mean())} of {len(flags):,} images ({interval})"


def _advice(split: LearningSplit, guard: Guard, suspects: Mapping[str, Sized]) -> str:
    spoilt = len(suspects["mislabelled"]) + len(suspects["junk"])
    sizes = labels_in(split.train).bincount()
    if spoilt > 0.05 * len(split.train):
        return f"check the {spoilt:,} images that the page lists as mislabelled or junk."
    if guard.calibrated().rank == 1:
        return (
            "more images. With so few, the oddest of them sets the threshold, and much may pass. "
            f"A lower {option('tpr')} helps too."
        )
    if guard.shows_defects:
        return f"remove any flawed part on the page. For tiny flaws, raise {option('resolution')}."
    if split.examples is None:
        return f"about five images of each thing to reject, as {option('other')}."
    if split.classes and sizes.min() < 30:
        return f"more images of {split.classes[sizes.argmin()]}, which has {sizes.min()}."
    return f"add the look-alikes that still pass to {option('other')}, and learn again."
