"""What `learn` has found, in a few plain sentences."""

from collections.abc import Mapping, Sized

import numpy as np
from scipy.special import betaincinv

from protomask.data.good_parts import class_of_each
from protomask.data.splits.groups import counted, one_per_group
from protomask.engine.embedding import Embedded
from protomask.engine.scorer import Scored
from protomask.errors import option, some
from protomask.guard.check_results import share_of
from protomask.guard.conformal import TPR, images_needed
from protomask.guard.guard import Guard
from protomask.guard.summaries import guarantee_text
from protomask.learning.fitting import rejected_by
from protomask.learning.masks import tested_text
from protomask.learning.split import LearningSplit, known_parts, labels_in
from protomask.reports.text import interval_text, percent

#: A longer list of images or classes is cut short. The page names all images.
_MOST_NAMED = 40


def findings(
    split: LearningSplit, guard: Guard, known: Scored, suspects: Mapping[str, Sized]
) -> list[str]:
    """Describe what was learnt, the threshold, any test results, and what would help most."""
    classes = f"in {len(split.classes):,} classes" if split.classes else "without classes"
    lines = [f"Learnt {counted(split.train.images)}, {classes}."]
    if split.left_out:
        paths = [part.images.path(index) for part in split.left_out for index in range(len(part))]
        lines.append(
            f"Left out {len(paths):,} unusual images, which are neither learnt nor used for the "
            f"threshold: {some(paths, _MOST_NAMED)}."
        )

    judged = f"{len(known.scores):,} held-out images"
    if guard.cross_fitted:
        judged = f"all {len(known.scores):,} images, each judged by a fit without its group"
    if split.classes:
        lines.append(f"Accuracy: {percent(known.accuracy)} of {judged}.")
    lines += _threshold_lines(guard, split)

    if tested := split.tested:
        share = _share(~rejected_by(guard, tested.features, tested.maps), tested)
        lines.append(f"Known images of {tested.images.origin} accepted: {share}.")
        if split.unknown and guard.shows_defects:
            lines.append(tested_text(tested, split.unknown))
    lines += _caught(split, guard)
    lines += [_rejections_by_class(part, guard) for part in split.tried]
    lines.append(f"What would help most: {_advice(split, guard, suspects)}")
    return lines


def _threshold_lines(guard: Guard, split: LearningSplit) -> list[str]:
    """State the threshold, and the share of new known images that theory says it accepts."""
    thresholds = guard.calibrated()
    count, rank = len(thresholds.scores), thresholds.rank
    judged = f"{count:,} held-out {guard.unit}"
    if guard.cross_fitted:
        judged = f"{count:,} of the learnt {guard.unit}, each judged by a fit without it"
    lines = [
        f"Threshold: {thresholds.common:.6g}. An image with a lower score is rejected. "
        f"It was set on {judged}."
    ]
    if thresholds.per_class:
        pairs = zip(guard.names, thresholds.by_class(), strict=True)
        by_class = some([f"{name} {threshold:.6g}" for name, threshold in pairs], _MOST_NAMED)
        lines.append(f"By predicted class, these take its place: {by_class}.")
        lines.append(guarantee_text(guard))
    else:
        low, high = 100 * betaincinv(count + 1 - rank, rank, [0.025, 0.975])
        lines.append(
            f"It is set to accept {percent(thresholds.tpr)} of new known images. "
            f"From {count:,} {guard.unit}, expect {low:.1f} to {high:.1f} %."
        )
    if thresholds.tpr < TPR and count < images_needed(TPR, None):
        needed = images_needed(TPR, None)
        lines.append(
            f"The target is {percent(thresholds.tpr)} on average. {percent(TPR)} would take "
            f"{needed} {guard.unit}."
        )
    if guard.cross_fitted:
        lines.append("That is an approximation: a cross-fitted threshold has no exact guarantee.")
    if guard.left_out:
        # Had they counted, the images that were left out would all lie below the threshold.
        given = sum(map(len, [*known_parts(split), *split.left_out]))
        kept_share = 1 - guard.left_out / (given + 1)
        if_good = kept_share * (count + 1 - rank) / (count + 1)
        lines.append(
            "That share assumes that the unusual images do not belong. If they all do, "
            f"expect about {100 * if_good:.0f} % instead."
        )
    return lines


def _rejections_by_class(part: Embedded, guard: Guard) -> str:
    is_rejected = rejected_by(guard, part.features, part.maps)
    classes = np.array(class_of_each(part.images))
    counts = []
    for name in np.unique(classes):
        flags = is_rejected[classes == name]
        where = f" in {name}" if name else ""
        counts.append(f"{flags.sum():,} of {len(flags):,}{where}")
    return f"Tested on {part.images.origin}, it rejects {some(counts, _MOST_NAMED)}."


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
    if lines or split.tried:
        return lines
    return [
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
    if split.left_out and guard.shows_defects:
        return (
            "look at the parts that were left out, and at the most unusual ones that were kept. "
            "A bad part that was kept loosens the threshold, and flaws like its own pass."
        )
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
