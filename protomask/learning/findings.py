"""What `learn` has found, in a few plain sentences."""

import math
from collections.abc import Mapping, Sized

import numpy as np
from scipy.special import betaincinv

from protomask.engine.embedding import Embedded
from protomask.engine.scorer import Scored
from protomask.errors import option
from protomask.guard import conformal
from protomask.guard.guard import Guard
from protomask.guard.summaries import promise_text
from protomask.learning.split import Lesson, labels_in
from protomask.learning.trials import classes_caught, examples_caught
from protomask.reports.text import percent


def findings(
    lesson: Lesson,
    guard: Guard,
    held_out: Scored,
    suspects: Mapping[str, Sized],
    leak: str | None,
) -> list[str]:
    """The accuracy, the share accepted, the share caught, and what would help most."""
    lines = [f"Learnt {len(lesson.train):,} pictures without classes."]
    if lesson.classes:
        accuracy = percent(held_out.accuracy)
        lines = [
            f"Learnt {len(lesson.train):,} pictures in {len(lesson.classes):,} classes.",
            f"Accuracy: {accuracy} on {len(lesson.held_out):,} held-out pictures.",
        ]
    lines.append(_accepted(guard, held_out, is_promised=leak is None))
    if leak:
        lines.append(leak)
    advice = _advice(lesson, suspects, leak, guard.calibrated().rank)
    return [
        *lines,
        *_caught(lesson, guard),
        f"What would help most: {advice}",
    ]


def _accepted(guard: Guard, held_out: Scored, is_promised: bool) -> str:
    thresholds = guard.calibrated()
    device, count, rank = thresholds.scores.device, len(thresholds.scores), thresholds.rank
    _, is_ood = thresholds(held_out.predicted.to(device), held_out.scores[:, 0].to(device))
    accepted = percent(1 - float(is_ood.float().mean()))
    line = f"Known pictures accepted: {accepted} of the held-out ones, which set the threshold."
    if not is_promised:
        return line
    if thresholds.per_class:
        return f"{line} {promise_text(guard)}"
    low, high = 100 * betaincinv(count + 1 - rank, rank, [0.025, 0.975])
    return f"{line} From {count:,} {guard.unit}, expect {low:.1f} to {high:.1f} % of new ones."


def _caught(lesson: Lesson, guard: Guard) -> list[str]:
    tpr, lines = guard.calibrated().tpr, []
    if lesson.unknown:
        share = _share(guard.catches["unknown"]["rejected"], lesson.unknown)
        lines.append(f"Look-alikes caught: {share}, from the unknown classes.")
    if lesson.examples:
        share = _share(float(examples_caught(lesson, tpr).float().mean()), lesson.examples)
        lines.append(f"Examples caught: {share}, each by a fit that had not seen it.")
    if lines:
        return lines
    shares = classes_caught(lesson, tpr) if lesson.classes else {}
    if not shares:
        return ["Look-alikes caught: not measured, as there are no unknown pictures to try."]
    hardest = min(shares, key=lambda name: shares[name])
    return [
        f"Look-alikes caught: about {100 * np.mean(list(shares.values())):.0f} %. That is an "
        f"estimate, from leaving {len(shares)} classes out in turn; the hardest was {hardest}, "
        f"at {100 * shares[hardest]:.0f} %."
    ]


def _share(share: float, pictures: Embedded) -> str:
    """The interval counts objects."""
    objects = len(set(np.asarray(pictures.images.objects)))
    low, high = conformal.share_interval(round(share * objects), objects)
    interval = f"95 % interval {math.floor(100 * low)} to {math.ceil(100 * high)} %"
    return f"{percent(share)} of {len(pictures):,} pictures ({interval})"


def _advice(lesson: Lesson, suspects: Mapping[str, Sized], leak: str | None, rank: int) -> str:
    spoilt = len(suspects["mislabelled"]) + len(suspects["junk"])
    sizes = labels_in(lesson.train).bincount()
    if leak:
        return f"say which pictures show one object, with {option('groups')}."
    if spoilt > 0.04 * (len(lesson.train) + len(lesson.held_out)):
        return f"check the {spoilt:,} pictures that the page lists as mislabelled or junk."
    if rank == 1:
        return (
            "more pictures. With so few held out, the oddest of them sets the threshold alone, "
            f"and much may pass. A lower {option('tpr')} helps too."
        )
    if lesson.examples is None:
        return f"about five pictures of each thing to reject, as {option('other')}."
    if lesson.classes and sizes.min() < 30:
        return f"more pictures of {lesson.classes[sizes.argmin()]}, which has {sizes.min()}."
    return f"add the look-alikes that still pass to {option('other')}, and learn again."
