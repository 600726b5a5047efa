"""Fractions of images, and differences between two fractions, with 95 % confidence intervals."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from protomask.guard.conformal import share_interval
from protomask.reports.text import interval_text, percent


class Estimate(NamedTuple):
    """A measured fraction, its 95 % confidence interval, and the number of images measured."""

    value: float
    low: float
    high: float
    images: int

    def __str__(self) -> str:
        return f"{percent(self.value)} ({interval_text(100 * self.low, 100 * self.high)})"


def share_of(flags: np.ndarray) -> Estimate:
    return Estimate(float(flags.mean()), *share_interval(int(flags.sum()), len(flags)), len(flags))


def paired_difference(flags: np.ndarray, before: np.ndarray, tests: int = 1) -> Estimate:
    """Estimate how much a success rate differs between two guards tested on the same images.

    `flags[i]` is True if the new guard handled image i correctly, and `before[i]` is True if the
    old guard did. Return `mean(flags) - mean(before)` with its 95 % confidence interval.

    If this is one of several comparisons, pass their number as `tests`. That widens the interval
    (a Bonferroni correction).
    """
    # This is the interval of Agresti and Min (2005) for paired proportions.
    gained, lost = (flags & ~before).sum() + 0.5, (~flags & before).sum() + 0.5
    total, value = len(flags) + 2, float(flags.mean() - before.mean())
    centre = (gained - lost) / total
    margin = ndtri(1 - 0.025 / tests) * math.sqrt((gained + lost) / total - centre**2) / total**0.5
    low, high = np.clip([centre - margin, centre + margin], -1, 1).tolist()
    return Estimate(value, min(low, value), max(high, value), len(flags))
