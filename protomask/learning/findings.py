"""The summary that `learn` prints, in a few plain sentences."""

from collections.abc import Mapping, Sized

import numpy as np
from scipy.special import betaincinv

from protomask.data.good_parts import class_of_each
from protomask.data.splits.groups import counted, one_per_group
from protomask.engine.embedding import Embedded
from protomask.errors import option, some
from protomask.guard.conformal import TPR, images_needed
from protomask.guard.estimates import share_of
from protomask.guard.summaries import guarantee_text
from protomask.guard.thresholds import threshold_text
from protomask.learning.learnt import Learnt
from protomask.learning.masks import tested_text
from protomask.learning.split import known_parts, labels_in
from protomask.reports.text import interval_text, percent, plural

#: A list of images or classes is cut off after this many names. The HTML page names all images.
_MOST_NAMED = 40


def findings(learnt: Learnt, suspects: Mapping[str, Sized]) -> list[str]:
    """Return the sentences that `learn` prints: its data, threshold, test results and advice."""
    split = learnt.split
    classes = f"in {len(split.classes):,} classes" if split.classes else "without classes"
    lines = [f"Learnt {counted(split.train.images)}, {classes}."]
    if learnt.calibration.unit == "groups":
        lines.append("A group holds the images of one object. Each group counts once.")
    if split.classes and learnt.has_maps:
        names = [name or "the top level" for name in split.classes]
        lines.append(f"All of these are learnt as good parts: {some(names, _MOST_NAMED)}.")
    if split.left_out:
        paths = [part.images.path(index) for part in split.left_out for index in range(len(part))]
        lines.append(
            f"Left out {plural(len(paths), 'unusual image')} from both the learning and the "
            f"threshold: {some(paths, _MOST_NAMED)}."
        )
    if split.left_out and learnt.has_maps:
        lines.append(
            "If such a part is good, the guard will still reject others like it. To learn it, "
            "photograph three or more parts that are unusual in the same way. Put them in a "
            f"subfolder of their own, and add {option('all_good', True)}."
        )

    judged = f"all {len(split.train):,} images, each judged by a fit without its group"
    if split.held_out:
        judged = f"{len(split.held_out):,} held-out images"
    if split.classes:
        title = (
            "Accuracy at telling the kinds of good part apart" if learnt.has_maps else "Accuracy"
        )
        lines.append(f"{title}: {percent(learnt.accuracy)} of {judged}.")
    lines += _threshold_lines(learnt)

    if tested := split.tested:
        share = _share(~learnt.rejects(tested), tested)
        lines.append(f"Known images of {tested.images.origin} accepted: {share}.")
        if split.unknown and learnt.has_maps:
            lines.append(tested_text(tested, split.unknown))
    lines += _caught(learnt)
    lines += [_rejections_by_class(part, learnt) for part in split.tried]
    lines.append(f"What would help most: {_advice(learnt, suspects)}")
    return lines


def _threshold_lines(learnt: Learnt) -> list[str]:
    """Return sentences that explain the guard's OOD threshold to the user.

    They give its value, and the percentage of in-distribution images that it should accept.
    """
    split, calibration = learnt.split, learnt.calibration
    thresholds, class_names = calibration.thresholds, learnt.provenance.names
    count, rank = len(thresholds.scores), thresholds.rank
    judged = f"{count:,} held-out {calibration.unit}"
    if calibration.cross_fitted:
        judged = f"{count:,} of the learnt {calibration.unit}, each judged by a fit without it"
    lines = [
        f"Threshold: {threshold_text(thresholds.common)}. An image with a lower score is rejected. "
        f"It was set on {judged}."
    ]
    if thresholds.per_class:
        pairs = zip(class_names, thresholds.by_class(), strict=True)
        named = [f"{name} {threshold_text(threshold)}" for name, threshold in pairs]
        by_class = some(named, _MOST_NAMED)
        lines.append(f"Each predicted class uses its own threshold instead: {by_class}.")
        lines.append(guarantee_text(calibration, class_names))
    else:
        rejected_weight, accepted_weight = thresholds.rejection_beta
        low, high = 100 * betaincinv(accepted_weight, rejected_weight, [0.025, 0.975])
        lines.append(
            f"It is set to accept {percent(thresholds.tpr)} of new known images. "
            f"Because it was set on only {count:,} {calibration.unit}, the true share may differ "
            f"(95 % interval {interval_text(low, high)} %)."
        )
    if thresholds.tpr and thresholds.tpr < TPR and count < images_needed(TPR, None):
        needed = images_needed(TPR, None)
        lines.append(
            f"The target is {percent(thresholds.tpr)} on average. {percent(TPR)} would take "
            f"{needed} {calibration.unit}."
        )
    if calibration.cross_fitted:
        lines.append("That is an approximation: a cross-fitted threshold has no exact guarantee.")
    if calibration.left_out:
        # If the images that were left out had been counted, they would all be below the threshold.
        given = sum(map(len, [*known_parts(split), *split.left_out]))
        kept_share = 1 - calibration.left_out / (given + 1)
        if_good = kept_share * (count + 1 - rank) / (count + 1)
        lines.append(
            "That share assumes that the unusual images do not belong. If they all do, "
            f"expect about {100 * if_good:.0f} % instead."
        )
    return lines


def _rejections_by_class(part: Embedded, learnt: Learnt) -> str:
    is_rejected = learnt.rejects(part)
    classes = np.array(class_of_each(part.images))
    counts = []
    for name in np.unique(classes):
        flags = is_rejected[classes == name]
        where = f" in {name}" if name else ""
        counts.append(f"{flags.sum():,} of {len(flags):,}{where}")
    return f"Tested on {part.images.origin}, it rejects {some(counts, _MOST_NAMED)}."


def _caught(learnt: Learnt) -> list[str]:
    """Return sentences that give the guard's rejection rate on each dataset that it should reject.

    Those are the classes excluded from learning, the known defects, and the OOD examples.
    """
    split, lines = learnt.split, []
    kind = "Defects" if learnt.has_maps else "Look-alikes"
    if unknown := split.unknown:
        names = some(np.array(unknown.images.classes)[np.unique(labels_in(unknown))])
        share = _share(learnt.rejects(unknown), unknown)
        lines.append(f"{kind} caught: {share}, from the unknown classes {names}.")
    if bad := split.known_bad:
        lines.append(
            f"Defects caught: {_share(learnt.rejects(bad), bad)}, from {bad.images.origin}."
        )
    if split.examples:
        share = _share(learnt.rejects(split.examples), split.examples)
        lines.append(
            f"Examples caught: {share}, each "
            "by a fit that had not seen its group. That describes these examples alone: if an "
            "earlier guard missed them all, new images of their kind are caught more often."
        )
    if lines or split.tried:
        return lines
    if learnt.has_maps:
        return [
            "Defects caught: not measured, as there are none to try. Give bad parts with "
            f"{option('other')}, or test the guard with `protomask check`."
        ]
    return [
        f"Look-alikes caught: not measured, as there are none to try. {option('unknown')} keeps "
        "a class out for that, and `protomask check` tests the guard on any set."
    ]


def _share(flags: np.ndarray, images: Embedded) -> str:
    """Format the percentage of true values in `flags`, with a 95 % confidence interval.

    `flags` holds one boolean for each of the `images`, such as whether that image was rejected.
    """
    # Images of the same object are not independent samples, so the interval is computed from only
    # one image per object.
    _, low, high, _ = share_of(flags[one_per_group(np.asarray(images.images.groups))])
    low, high = 100 * min(low, flags.mean()), 100 * max(high, flags.mean())
    interval = f"95 % interval {interval_text(low, high)}"
    return f"{percent(flags.mean())} of {len(flags):,} images ({interval})"


def _advice(learnt: Learnt, suspects: Mapping[str, Sized]) -> str:
    """Return advice on the one step that would most improve the learnt guard."""
    split = learnt.split
    spoilt = len(suspects["mislabelled"]) + len(suspects["junk"])
    sizes = labels_in(split.train).bincount()
    if split.left_out and learnt.has_maps:
        return (
            "look at the parts that were left out, and at the most unusual ones that were kept. "
            "A bad part that was kept loosens the threshold, and flaws like its own pass."
        )
    if spoilt > 0.05 * len(split.train):
        return f"check the {spoilt:,} images that the page lists as mislabelled or junk."
    if learnt.calibration.thresholds.rank == 1:
        return (
            "more images. With so few, the most unusual one sets the threshold, so many outliers "
            f"may pass. A lower {option('tpr')} helps too."
        )
    if learnt.has_maps:
        return f"remove any flawed part on the page. For tiny flaws, raise {option('resolution')}."
    if split.examples is None:
        return f"about five images of each thing to reject, as {option('other')}."
    if split.classes and sizes.min() < 30:
        return f"more images of {split.classes[sizes.argmin()]}, which has {sizes.min()}."
    return f"add the look-alikes that still pass to {option('other')}, and learn again."
