"""What a test of a guard has found: shares with intervals, and any differences from another."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from protomask.errors import unknown
from protomask.guard.conformal import share_interval
from protomask.reports.text import interval_text, percent, text_table, wrapped


class Estimate(NamedTuple):
    """A fraction, its 95 % interval, and the number of images behind it."""

    value: float
    low: float
    high: float
    images: int

    def __str__(self) -> str:
        return f"{percent(self.value)} ({interval_text(100 * self.low, 100 * self.high)})"


def share_of(flags: np.ndarray) -> Estimate:
    return Estimate(float(flags.mean()), *share_interval(int(flags.sum()), len(flags)), len(flags))


def paired_difference(flags: np.ndarray, before: np.ndarray, tests: int = 1) -> Estimate:
    """Agresti and Min's (2005) interval, widened for being one of so many `tests`."""
    gained, lost = (flags & ~before).sum() + 0.5, (~flags & before).sum() + 0.5
    total, value = len(flags) + 2, float(flags.mean() - before.mean())
    centre = (gained - lost) / total
    margin = ndtri(1 - 0.025 / tests) * math.sqrt((gained + lost) / total - centre**2) / total**0.5
    return Estimate(value, min(centre - margin, value), max(centre + margin, value), len(flags))


@dataclass(frozen=True, repr=False)
class Check:
    """What `Guard.check` gives. It prints as a table.

    `check[measure, name]` has `value`, `low` and `high` as fractions, and `images`. The measures
    are `accepted` and `accuracy` of the set `id`, `accepted_by_class` of a class, and `caught` and
    `auroc` of an OOD set.

    Attributes:
        figures: All of those, by measure and name.
        differences: With `against`, this guard's figures less that one's, on the same images.
        verdict: With `against`: `better`, `worse` or `not shown to differ`.
        failures: A sentence for each floor that is missed.

    Examples:
        >>> guard = protomask.load("shipped.guard")
        >>> check = guard.check("pets/test", ["other"], against="shipped.guard", min_caught=0.9)
        >>> check.verdict, check.passed
        ('not shown to differ', True)
    """

    figures: Mapping[tuple[str, str], Estimate]
    differences: Mapping[tuple[str, str], Estimate]
    verdict: str | None
    failures: Sequence[str]
    #: Sentences on the verdict, and on the images that were left out.
    notes: Sequence[str]

    @property
    def passed(self) -> bool:
        """Whether it meets every floor."""
        return not self.failures

    def __getitem__(self, key: tuple[str, str]) -> Estimate:
        if key not in self.figures:
            raise unknown("figure", key, map(str, self.figures))
        return self.figures[key]

    def __repr__(self) -> str:
        header, *rows = self.cells()
        return f"{text_table(header, rows)}\n\n{wrapped([*self.notes, *self.failures])}".rstrip()

    def cells(self) -> list[list[str]]:
        change_title = "change, in points" if self.verdict else ""
        rows = [["", "images", "share (95 % interval)", change_title]]
        for key, figure in self.figures.items():
            change = ""
            if gap := self.differences.get(key):
                change = f"{100 * gap.value:+.1f} ({interval_text(100 * gap.low, 100 * gap.high)})"
            rows.append([title_of(*key), f"{figure.images:,}", str(figure), change])
        return rows


def title_of(measure: str, name: str) -> str:
    return {
        "accepted": "known images accepted",
        "accepted_by_class": f"  of {name}",
        "accuracy": "accuracy",
        "caught": f"{name} caught",
        "auroc": f"AUROC on {name}",
    }[measure]
