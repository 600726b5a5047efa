"""Comparing thresholds by how many in-distribution images they accept and OOD images they reject.

In this module, "good" images are in-distribution, and "bad" images are OOD or defective.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from protomask.guard.calibration import ScoredSet, rejected
from protomask.guard.estimates import Estimate, share_of
from protomask.guard.thresholds import Thresholds, threshold_text
from protomask.reports.text import text_table, wrapped

#: The table has a threshold that accepts each of these percentages of the good images.
_PERCENTS_ACCEPTED = (100, 99, 95, 90, 80)
#: It also has a threshold that rejects each of these percentages of each bad dataset. If there are
#: more than `_FEW_SETS` bad datasets, they are pooled for this.
_PERCENTS_CAUGHT = (100, 90)
_FEW_SETS = 3


class Choice(NamedTuple):
    """One candidate for the OOD threshold, with its effect.

    It holds the fraction of in-distribution images that the threshold accepts, and the fraction of
    each OOD dataset that it rejects.
    """

    #: The threshold, or None if this row describes a guard's per-class thresholds.
    threshold: float | None
    accepted: Estimate
    caught: Mapping[str, Estimate]
    #: Whether this is the threshold that the guard currently uses.
    is_in_force: bool


@dataclass(frozen=True, eq=False, repr=False)
class TradeOff:
    """A table of candidate thresholds, with the acceptance and OOD rejection rates of each.

    The rows run from the most lenient threshold to the strictest.
    """

    choices: Sequence[Choice]
    #: The scores of the in-distribution images, and those of each OOD dataset.
    good: np.ndarray
    bad: Mapping[str, np.ndarray]
    #: Whether `good` holds the calibration scores, so that their acceptance rate is not a test
    #: result.
    is_on_calibration: bool

    @property
    def good_title(self) -> str:
        return "calibration images accepted" if self.is_on_calibration else "good accepted"

    @property
    def notes(self) -> list[str]:
        notes = [
            "An image whose score is below the threshold is rejected. The brackets hold 95 % "
            "intervals."
        ]
        if self.is_on_calibration:
            notes.append(
                "The good images are those that set the threshold, so their column is an estimate "
                "and not a test result. It does not count any parts that were left out as unusual. "
                "To test new images, use the command protomask check."
            )
        notes.append(
            "A threshold that you choose from this table looks better here than it will on new "
            "images. To set one, run: protomask calibrate --guard GUARD --threshold T --out NEW"
        )
        return notes

    def cells(self) -> list[list[str]]:
        """Return the table as rows of strings, of which the first is the header."""
        rows = [["threshold", self.good_title, *(f"{name} caught" for name in self.bad), ""]]
        for choice in self.choices:
            threshold = "by class" if choice.threshold is None else repr(choice.threshold)
            shares = map(str, [choice.accepted, *choice.caught.values()])
            rows.append([threshold, *shares, "<- in force" if choice.is_in_force else ""])
        return rows

    def __repr__(self) -> str:
        header, *rows = self.cells()
        return f"{text_table(header, rows, left=())}\n\n{wrapped(self.notes)}"


def trade_off_of(
    thresholds: Thresholds,
    good_set: ScoredSet,
    bad_sets: Mapping[str, ScoredSet],
    is_on_calibration: bool = False,
) -> TradeOff:
    """Return a table that compares the current OOD threshold with a few alternatives.

    `good_set` holds the scores of in-distribution images, and `bad_sets` those of each OOD dataset.
    `is_on_calibration` says whether `good_set` was also used to set the current threshold.
    """
    good = good_set.scores.cpu().numpy()
    bad = {name: each.scores.cpu().numpy() for name, each in bad_sets.items()}
    all_scores = np.unique(np.concatenate([good, *bad.values()]))
    all_scores = all_scores[np.isfinite(all_scores)]

    def choice_at(threshold: float) -> Choice:
        caught = {name: share_of(scores < threshold) for name, scores in bad.items()}
        return Choice(threshold, share_of(good >= threshold), caught, is_in_force=False)

    in_force = Choice(
        None if thresholds.per_class else _shortened(thresholds.common, all_scores),
        share_of(~rejected(thresholds, good_set)),
        {name: share_of(rejected(thresholds, each)) for name, each in bad_sets.items()},
        is_in_force=True,
    )
    places = set(_places_of_interest(good, bad, all_scores))
    others = {_threshold_at(place, all_scores) for place in places} - {in_force.threshold}
    choices = [in_force, *map(choice_at, others)]
    choices.sort(key=lambda choice: math.inf if choice.threshold is None else choice.threshold)
    return TradeOff(choices, good, bad, is_on_calibration)


def _places_of_interest(
    good: np.ndarray, bad: Mapping[str, np.ndarray], all_scores: np.ndarray
) -> Iterator[int]:
    """Choose candidate OOD thresholds to show to the user, and yield each one as an index.

    `all_scores` holds all distinct scores in ascending order, and the index i stands for a
    threshold just below `all_scores[i]`.

    Some candidates accept a round percentage, such as 95 %, of the in-distribution scores `good`.
    The rest reject a round percentage, such as 90 %, of the OOD scores `bad`, which are given by
    dataset name.
    """
    best_first = np.sort(good)[::-1]
    for percent in _PERCENTS_ACCEPTED:
        lowest_accepted = best_first[math.ceil(percent * len(good) / 100) - 1]
        yield int(np.searchsorted(all_scores, lowest_accepted))

    bad_sets = list(bad.values())
    if len(bad_sets) > _FEW_SETS:
        bad_sets = [np.concatenate(bad_sets)]
    for scores in map(np.sort, bad_sets):
        for percent in _PERCENTS_CAUGHT:
            highest_caught = scores[math.ceil(percent * len(scores) / 100) - 1]
            yield int(np.searchsorted(all_scores, highest_caught, side="right"))


def _threshold_at(place: int, all_scores: np.ndarray) -> float:
    """Return a round number between `all_scores[place - 1]` and `all_scores[place]`.

    `all_scores` is sorted. The number lies near the middle of that gap, and has few digits so that
    it is easy to type as a threshold.
    """
    outside = 0.05 * float(np.ptp(all_scores)) or 1.0
    below = float(all_scores[place - 1] if place > 0 else all_scores[0] - outside)
    above = float(all_scores[place] if place < len(all_scores) else all_scores[-1] + outside)
    middle = (below + above) / 2
    for digits in range(2, 18):
        number = float(f"{middle:.{digits}g}")
        if abs(number - middle) <= (above - below) / 4 and number > below:
            return number
    return above


def _shortened(threshold: float, all_scores: np.ndarray) -> float:
    """Round a threshold to six significant digits, so that it is easier to read.

    If rounding would change which of `all_scores` are accepted, the exact threshold is returned.
    """
    rounded = float(threshold_text(threshold))
    if np.searchsorted(all_scores, rounded) == np.searchsorted(all_scores, threshold):
        return rounded
    return threshold
