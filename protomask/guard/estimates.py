"""Shares of images, and differences between two shares, with their 95 % intervals."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from protomask.guard.conformal import share_interval
from protomask.reports.text import interval_text, percent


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
