"""Split-conformal thresholds: how far up the sorted held-out scores one may cut.

With n held-out ID scores, a new ID score is equally likely to take any of the n + 1 ranks. A
threshold at the k-th smallest therefore accepts a share of ID that follows Beta(n + 1 - k, k),
whose mean is 1 - k / (n + 1). Ties only raise that share.
"""

import math
from fractions import Fraction

import numpy as np

from protomask.errors import InputError


def check_request(tpr: float, confidence: float | None) -> None:
    for name, value in (("tpr", tpr), ("confidence", confidence)):
        if value is not None and not 0 < value < 1:
            raise InputError(f"{name} is a share between 0 and 1, such as 0.95, not {value}.")


def threshold_rank(count: int, tpr: float, confidence: float | None = None) -> int:
    """The largest k that accepts `tpr` of ID: in expectation, or with that `confidence`."""
    check_request(tpr, confidence)
    share = Fraction(str(float(tpr)))  # exactly 19/20 for 0.95
    if confidence is None:
        rank, needed = math.floor((1 - share) * (count + 1)), math.ceil(share / (1 - share))
    else:
        from scipy.stats import binom

        rank = int((binom.cdf(np.arange(count), count, 1 - tpr) <= 1 - confidence).sum())
        needed = max(math.ceil(math.log1p(-confidence) / math.log(tpr)), count + 1)
    if rank < 1:
        raise InputError(
            f"To accept {promise(tpr, confidence)}, calibration needs at least {needed:,} "
            f"held-out images, and has {count:,}."
        )
    return rank


def promise(tpr: float, confidence: float | None) -> str:
    how = "in expectation" if confidence is None else f"with {100 * confidence:g} % confidence"
    return f"at least {100 * tpr:g} % of in-distribution images {how}"
