"""Sentences and tables that describe a guard's calibration and its rejection rate to the user."""

from collections.abc import Sequence

import torch

from protomask.errors import some
from protomask.guard import conformal
from protomask.guard.calibration import Calibration, rejected
from protomask.guard.estimates import share_of
from protomask.guard.provenance import Provenance
from protomask.guard.thresholds import Thresholds, threshold_text
from protomask.reports.text import interval_text, percent, plural, text_table

_MOST_ROWS = 30


def calibration_summary(
    calibration: Calibration,
    earlier: Calibration | None,
    provenance: Provenance,
    detector: str,
    origin: str,
) -> str:
    """Return the text that reports a new OOD threshold, its guarantee and its rejection rates.

    `earlier` is the calibration that this one replaces, if any. `detector` is the detector's name,
    and `origin` says where the calibration images came from.
    """
    thresholds, unit = calibration.thresholds, calibration.unit
    joint = "from" if thresholds.by_hand is None else "compared with"
    lines = [
        f"Threshold {threshold_text(thresholds.common)} on {detector}, "
        f"{joint} {len(thresholds.scores):,} {unit} of {origin}.",
        guarantee_text(calibration, provenance.names),
    ]
    if earlier:
        lines.append(change_of_threshold(earlier, calibration))
    if provenance.has_classes and thresholds.labels.min() >= 0:
        lines.append("\nThis is how the threshold divides those images. It is not a test result.")
        lines.append(f"{acceptance_table(thresholds, provenance.names, unit)}\n")
    for name, caught in calibration.catches.items():
        interval = interval_text(100 * caught["low"], 100 * caught["high"])
        line = (
            f"It rejects {percent(caught['rejected'])} of {name} ({caught['images']:,} images; "
            f"95 % interval {interval})."
        )
        if earlier and name in calibration.ood_sets:
            before = rejected(earlier.thresholds, calibration.ood_sets[name]).mean()
            line += f" The earlier threshold rejected {percent(before)}."
        lines.append(line)
    return "\n".join(lines)


def change_of_threshold(earlier: Calibration, new: Calibration) -> str:
    """Return sentences that compare the thresholds of two calibrations."""
    before, now = earlier.thresholds.common, new.thresholds.common
    sentence = f"The threshold was {threshold_text(before)}, and is now {threshold_text(now)}."
    if now != before:
        sentence += f" It is {'looser' if now < before else 'stricter'}."
    if earlier.thresholds.by_hand is not None and new.thresholds.by_hand is None:
        sentence += " The earlier one had been set by hand, and is not carried over."
    return sentence


def guarantee_text(calibration: Calibration, class_names: Sequence[str]) -> str:
    """Return sentences that say what fraction of in-distribution images the threshold accepts."""
    text = _promise(calibration, class_names)
    thresholds = calibration.thresholds
    if calibration.left_out and thresholds.by_hand is not None:
        accepted = int((thresholds.scores >= thresholds.by_hand).sum())
        lowest = accepted / (len(thresholds.scores) + calibration.left_out)
        text += (
            f" That leaves out {plural(calibration.left_out, 'unusual image')}. If such images are "
            f"good too, the share may be as low as {percent(lowest)}."
        )
    elif calibration.left_out:
        text += (
            " That holds for images like those that set the threshold, and not for the "
            f"{plural(calibration.left_out, 'unusual one')} that calibration left out."
        )
    return text


def _promise(calibration: Calibration, class_names: Sequence[str]) -> str:
    thresholds = calibration.thresholds
    if thresholds.tpr is None:
        accepted = share_of((thresholds.scores >= thresholds.common).cpu().numpy())
        return (
            "The threshold was set by hand, so it carries no guarantee. Its "
            f"{accepted.images:,} calibration scores suggest that it accepts {accepted} of "
            f"in-distribution {calibration.unit}."
        )
    guarantee = conformal.guarantee(thresholds.tpr, thresholds.confidence, calibration.unit)
    if calibration.cross_fitted:
        guarantee = guarantee.replace("at least", "about")
        guarantee = guarantee.replace("in expectation", "(cross-fitted)")

    pairs = zip(class_names, thresholds.own.tolist(), strict=True)
    with_own_threshold = [name for name, has_own in pairs if has_own]
    if not with_own_threshold:
        return f"It accepts {guarantee}."
    if len(with_own_threshold) == len(class_names):
        return f"It accepts {guarantee}, by class."
    others = "The others have no guarantee."
    if (thresholds.groups >= 0).all():
        others = "The same holds for the other classes taken together."
    return f"It accepts {guarantee} in each of: {some(with_own_threshold)}. {others}"


def acceptance_table(thresholds: Thresholds, names: Sequence[str], unit: str) -> str:
    """Return a text table of the fraction of calibration images accepted per predicted class.

    If there are many classes, only those with the lowest fractions are listed.
    """
    labels, limits = thresholds.labels.cpu(), thresholds.by_class()
    accepted = thresholds.scores.cpu() >= torch.tensor(limits, dtype=torch.float64)[labels]
    totals = torch.bincount(labels, minlength=len(names))
    shares = torch.bincount(labels[accepted], minlength=len(names)) / totals
    rows = []
    # A class without images has the fraction NaN, which sorts last.
    for label in sorted(shares.argsort(stable=True)[:_MOST_ROWS].tolist()):
        limit = threshold_text(limits[label])
        if thresholds.per_class and not thresholds.own[label]:
            limit += " (common)" if thresholds.groups[label] < 0 else " (shared)"
        rows.append([names[label][:30], f"{totals[label]:,}", percent(float(shares[label])), limit])
    table = text_table(["predicted", unit, "accepted", "threshold"], rows)
    if len(names) > len(rows):
        table += f"\nThese are the {len(rows)} least accepted of {len(names):,} classes."
    return table


def rejections_text(rejections: int, count: int, thresholds: Thresholds) -> str:
    """Return a message that says whether a guard rejected suspiciously many new images.

    The guard rejected `rejections` out of `count` images. Some rejections are expected even if
    every image is in-distribution, such as 5 in 100. The message gives that expected number, and
    says whether `rejections` is significantly higher.
    """
    from scipy.stats import betabinom

    # The beta-binomial distribution treats both the calibration images and the new images as random
    # samples.
    clean = betabinom(count, *thresholds.rejection_beta)
    chance = float(clean.sf(rejections - 1))
    finding = "That is within what chance gives."
    if chance < 0.05:
        odds = "under 0.001" if chance < 0.001 else f"{chance:.3f}"
        finding = f"That is more than chance gives (p-value {odds})."
    return (
        f"{rejections:,} of {count:,} images are rejected as out-of-distribution (OOD). "
        f"Among as many ID images, about {clean.mean():,.1f} would be. {finding}"
    )
