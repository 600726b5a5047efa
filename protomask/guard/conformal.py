"""Split-conformal thresholds: how far up the sorted held-out scores one may cut.

With n held-out ID scores, a new ID score is equally likely to take any of the n + 1 ranks. A
threshold at the k-th smallest therefore accepts a share of ID that follows Beta(n + 1 - k, k),
whose mean is 1 - k / (n + 1). Ties only raise that share.
"""

import math
from fractions import Fraction

import numpy as np

from protomask.errors import InputError

TPR = 0.95


def check_request(tpr: float | None, confidence: float | None) -> None:
    for name, value in (("tpr", tpr), ("confidence", confidence)):
        if value is not None and not 0 < value < 1:
            raise InputError(f"{name} is a share between 0 and 1, such as 0.95, not {value}.")


def threshold_rank(
    count: int, tpr: float, confidence: float | None = None, unit: str = "images"
) -> int:
    """The largest k that accepts `tpr` of ID: in expectation, or with that `confidence`."""
    check_request(tpr, confidence)
    if confidence is None:
        rank = math.floor((1 - _exactly(tpr)) * (count + 1))
    else:
        from scipy.stats import binom

        rank = int((binom.cdf(np.arange(count), count, 1 - tpr) <= 1 - confidence).sum())
    if rank < 1:
        needed = max(images_needed(tpr, confidence), count + 1)
        raise InputError(
            f"To accept {guarantee(tpr, confidence, unit)}, calibration needs at least {needed:,} "
            f"held-out {unit}, and has {count:,}."
        )
    return rank


def rank_or_lowest(count: int, tpr: float) -> int:
    """Where there are too few scores for a guarantee, the lowest of them is the best there is."""
    return threshold_rank(max(count, images_needed(tpr, None)), tpr)


def attainable(count: int) -> float:
    """The usual target; or for too few images, the highest whole percent that they allow."""
    return min(100 * count // (count + 1) / 100, TPR)


def images_needed(tpr: float, confidence: float | None) -> int:
    if confidence is None:
        return math.ceil(_exactly(tpr) / (1 - _exactly(tpr)))
    return math.ceil(math.log1p(-confidence) / math.log(tpr))


def share_interval(count: int, total: int) -> tuple[float, float]:
    """The exact (Clopper-Pearson) 95 % interval."""
    from scipy.special import betaincinv

    low = betaincinv(count, total - count + 1, 0.025) if count else 0
    high = betaincinv(count + 1, total - count, 0.975) if count < total else 1
    return float(low), float(high)


def _exactly(share: float) -> Fraction:
    return Fraction(str(float(share)))  # 19/20 for 0.95


def guarantee(tpr: float, confidence: float | None, unit: str = "images") -> str:
    how = "in expectation" if confidence is None else f"with {100 * confidence:g} % confidence"
    what = "images" if unit == "images" else "groups (one image of each)"
    return f"at least {100 * tpr:g} % of in-distribution {what} {how}"
