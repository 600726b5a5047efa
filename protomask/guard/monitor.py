"""An anytime-valid test that a stream of scores has sunk below the calibration set's.

For a few cuts in the calibration scores, it bets that a new score falls below the cut. All scores
meet the same n calibration scores, so the chance of that, for the k-th lowest, is not k / (n + 1)
but an unknown that follows Beta(k, n + 1 - k). Two sets of bets allow for it:

- against that chance as the stream so far has shown it (a Polya urn). These are martingales, and
  they sharpen as clean images come in;
- against an upper confidence bound on it. These are supermartingales whenever the bounds hold, and
  they catch a drift that is there from the start, or so slow that the urn would learn it.

A little wealth joins the bets at every step, 1 in all, so that a late change is not handicapped by
earlier losses. By Ville's inequality, the first set ever passes 2 / false_alarm with probability
false_alarm / 2 at most, and the second 4 / false_alarm with a quarter. The bounds fail with the
last quarter.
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
#: The shares of the calibration scores below each cut.
_CUTS = (0.01, 0.05, 0.2)
#: The shares of outliers that the bets expect.
_STAKES = np.array([0.03, 0.1, 0.3])
#: Half of the wealth has joined after this many images.
_HALF_JOINED = 2000


class Monitor:
    """Watches a guard's verdicts for drift. `Guard.monitor` makes it.

    Its memory does not grow with the stream.

    Attributes:
        count: The images seen.
        alarm_at: How many had been seen when the alarm came, or None.

    Examples:
        >>> guard = protomask.load("shipped.guard")
        >>> monitor = guard.monitor(false_alarm=0.01)
        >>> monitor.update(guard(["other/000.png"] * 30))
        True
    """

    def __init__(self, calibration: np.ndarray, false_alarm: float) -> None:
        if not 0 < false_alarm < 1:
            raise InputError(f"false_alarm is a probability such as 0.01, not {false_alarm}.")
        self.false_alarm, self._size = float(false_alarm), len(calibration)
        self._ranks = np.maximum((np.array(_CUTS) * (self._size + 1)).astype(int), 1)
        ties = scramble(-1 - np.arange(self._size))  # equal scores get a pseudo-random order
        at = np.lexsort((ties, calibration))[self._ranks - 1]
        self._cuts, self._cut_ties = calibration[at], ties[at]
        sure = 1 - false_alarm / 4 / len(_CUTS)
        self._bounds = betaincinv(self._ranks, self._size + 1 - self._ranks, sure)
        self._calibration = hashlib.sha256(calibration.tobytes()).hexdigest()
        self.reset()

    def reset(self) -> None:
        """Start again, as after an alarm has been dealt with."""
        #: The images seen, and how many had been when the alarm came.
        self.count = 0
        self.alarm_at: int | None = None
        self._below = np.zeros(len(_CUTS))
        self._wealth = np.zeros((2, len(_CUTS), len(_STAKES)))

    def update(self, verdict: Any) -> bool:
        """Take in a `Verdict`, or a row of `predict`. True once the stream has drifted."""
        if not hasattr(verdict, "score"):
            raise InputError("A monitor takes what the guard gives: monitor.update(guard(images)).")
        for score in torch.as_tensor(verdict.score, dtype=torch.float64).flatten().tolist():
            if self.alarm_at is None:
                self._bet(score)
            self.count += 1
        return self.alarm_at is not None

    def state_dict(self) -> dict[str, Any]:
        """Plain values."""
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
        """As JSON, for `Guard.monitor(state=path)`."""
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
