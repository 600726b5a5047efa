"""Drift detection: a sequential test of whether new scores are lower than the calibration scores.

The test is anytime-valid, so it can be checked after every image. It works by betting. A few low
calibration scores serve as cut-offs, and the test bets that each new score falls below them. An
alarm is raised when the winnings (the wealth) grow too large to be luck.

Without drift, the probability of falling below the k-th lowest of n calibration scores is not
exactly k / (n + 1), because every new score is compared with the same n scores. The probability is
unknown, and follows Beta(k, n + 1 - k). Two sets of bets allow for this:

- The first set estimates the probability from the stream so far (a Polya urn). These bets are
  martingales, and become more sensitive as more in-distribution images arrive.
- The second set uses an upper confidence bound on the probability. These bets are supermartingales
  if the bounds hold. They catch drift that is present from the start, or that is so slow that the
  first set would adapt to it.

A little wealth is added to the bets at every step, summing to 1, so that early losses do not hide a
late change. The false alarm probability has three parts. By Ville's inequality, the first set ever
exceeds 2 / false_alarm with a probability of at most false_alarm / 2. The second set ever exceeds
4 / false_alarm with at most false_alarm / 4. The confidence bounds fail with the remaining
false_alarm / 4.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import betaincinv

from protomask.data.fingerprints import scramble
from protomask.errors import InputError, explained
from protomask.files import output_file, write

FORMAT_VERSION = 1
#: The fraction of the calibration scores that lies below each cut-off.
_CUTS = (0.01, 0.05, 0.2)
#: The fraction of outliers in the stream that each bet expects.
_STAKES = np.array([0.03, 0.1, 0.3])
#: Half of the total wealth has been added to the bets after this many images.
_HALF_JOINED = 2000


class Monitor:
    """Detects drift, by raising an alarm if new images look more OOD than the calibration images.

    The alarm reacts to scores that are lower than at calibration. Create a monitor with
    `Guard.monitor`, and pass each of the guard's results to `update`. The monitor's memory use does
    not grow with the number of images.

    Attributes:
        count: The number of images seen so far.
        alarm_at: The number of images that had been seen when the alarm was raised, or None if
            there has been no alarm.

    Examples:
        >>> guard = protomask.load("shipped.guard")
        >>> monitor = guard.monitor(false_alarm=0.01)
        >>> monitor.update(guard(["other/000.png"] * 30))
        True
    """

    def __init__(self, calibration: np.ndarray, false_alarm: float) -> None:
        if not 0 < false_alarm < 1:
            raise InputError(f"false_alarm must be a probability such as 0.01, not {false_alarm}.")
        self.false_alarm, self._size = float(false_alarm), len(calibration)
        self._ranks = np.maximum((np.array(_CUTS) * (self._size + 1)).astype(int), 1)
        # Ties between equal scores are broken in a pseudo-random order.
        ties = scramble(-1 - np.arange(self._size))
        at = np.lexsort((ties, calibration))[self._ranks - 1]
        self._cuts, self._cut_ties = calibration[at], ties[at]
        sure = 1 - false_alarm / 4 / len(_CUTS)
        self._bounds = betaincinv(self._ranks, self._size + 1 - self._ranks, sure)
        self._calibration = hashlib.sha256(calibration.tobytes()).hexdigest()
        self.reset()

    def reset(self) -> None:
        """Clear the alarm and forget all images seen, so that monitoring starts afresh."""
        #: The number of images seen so far.
        self.count = 0
        self.alarm_at: int | None = None
        self._below = np.zeros(len(_CUTS))
        self._wealth = np.zeros((2, len(_CUTS), len(_STAKES)))

    def update(self, verdict: Any) -> bool:
        """Add new results to the drift test, and return whether drift has been detected.

        `verdict` is the output of `guard(images)`, or one row from `Guard.predict`. After an alarm,
        the result stays True until `reset` is called.
        """
        if not hasattr(verdict, "score"):
            raise InputError(
                "A monitor takes the guard's output, as in monitor.update(guard(images))."
            )
        for score in torch.as_tensor(verdict.score, dtype=torch.float64).flatten().tolist():
            if self.alarm_at is None:
                self._bet(score)
            self.count += 1
        return self.alarm_at is not None

    def state_dict(self) -> dict[str, Any]:
        """Return the monitor's state as a dict that can be serialised as JSON."""
        about = {"format_version": FORMAT_VERSION, "calibration": self._calibration}
        counts = {"false_alarm": self.false_alarm, "count": self.count, "alarm_at": self.alarm_at}
        return about | counts | {"below": self._below.tolist(), "wealth": self._wealth.tolist()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        with explained("Cannot use this monitor's state", KeyError, TypeError, ValueError):
            if state["format_version"] > FORMAT_VERSION:
                raise ValueError("it is of a newer format; upgrade protomask")
            if state["calibration"] != self._calibration:
                raise ValueError("it belongs to another calibration")
            if state["false_alarm"] != self.false_alarm:
                raise ValueError(f"it has false_alarm={state['false_alarm']}")
            below = np.array(state["below"], float).reshape(self._below.shape)
            wealth = np.array(state["wealth"], float).reshape(self._wealth.shape)
            self.count, self.alarm_at = int(state["count"]), state["alarm_at"]
        self._below, self._wealth = below, wealth

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the monitor's state as a JSON file, which `Guard.monitor(state=path)` restores."""
        write(output_file(path, "monitor's state"), json.dumps(self.state_dict()))

    def _bet(self, score: float) -> None:
        tie = scramble(np.array([self.count]))
        is_below = ~(score >= self._cuts) | ((score == self._cuts) & (tie < self._cut_ties))
        learnt = (self._ranks + self._below) / (self._size + 1 + self.count)
        chance = np.stack([learnt, self._bounds])[:, :, None]
        joining = _HALF_JOINED / ((self.count + _HALF_JOINED) * (self.count + _HALF_JOINED + 1))
        self._wealth = (self._wealth + joining) * (
            1 - _STAKES + _STAKES * is_below[:, None] / chance
        )
        self._below += is_below
        if (self._wealth.mean(axis=(1, 2)) * self.false_alarm >= (2, 4)).any():
            self.alarm_at = self.count + 1
