"""Split-conformal calibration: choosing which of the sorted held-out scores is the threshold.

Given n held-out in-distribution (ID) scores, a new ID score is equally likely to take any of the n
+ 1 ranks. So if the threshold is the k-th smallest score, the fraction of ID images that it accepts
follows Beta(n + 1 - k, k), whose mean is 1 - k / (n + 1). Ties only raise that fraction.
"""

import math
from fractions import Fraction

import numpy as np

from protomask.errors import InputError, option

TPR = 0.95
#: Fewer calibration images than this allow only an acceptance rate that is too low to suggest.
_FEWEST_FOR_ADVICE = 9


def check_request(tpr: float | None, confidence: float | None) -> None:
    for name, value in (("tpr", tpr), ("confidence", confidence)):
        if value is not None and not 0 < value < 1:
            raise InputError(
                f"{name} must be a fraction between 0 and 1, such as 0.95, not {value}."
            )


def threshold_rank(
    count: int, tpr: float, confidence: float | None = None, unit: str = "images"
) -> int:
    """Return k such that the k-th smallest of `count` calibration scores is the OOD threshold.

    The threshold must accept at least the fraction `tpr` of new in-distribution images, and k is
    the largest rank that guarantees this. For example, 99 scores and a `tpr` of 0.95 give k = 5.

    By default, the guarantee holds on average over random calibration sets. With `confidence=0.9`,
    it holds for at least 90 % of calibration sets. If there are too few scores for the guarantee,
    an error is raised. `unit` is that error's word for the samples.
    """
    check_request(tpr, confidence)
    if confidence is None:
        rank = math.floor((1 - _exactly(tpr)) * (count + 1))
    else:
        from scipy.stats import binom

        rank = int((binom.cdf(np.arange(count), count, 1 - tpr) <= 1 - confidence).sum())
    if rank < 1:
        needed = max(images_needed(tpr, confidence), count + 1)
        message = (
            f"To accept {guarantee(tpr, confidence, unit)}, calibration needs at least {needed:,} "
            f"held-out {unit}, and has {count:,}."
        )
        if confidence is None and count >= _FEWEST_FOR_ADVICE:
            message += f" They are enough for {option('tpr', _highest_share(count))}."
        raise InputError(message)
    return rank


def rank_or_lowest(count: int, tpr: float) -> int:
    """Return k such that the k-th smallest of `count` calibration scores is the OOD threshold.

    That threshold accepts the fraction `tpr` of in-distribution images. If there are too few scores
    to guarantee this, return 1, so that the lowest score becomes the threshold.
    """
    return threshold_rank(max(count, images_needed(tpr, None)), tpr)


def attainable(count: int) -> float:
    """Return the default target for the fraction of in-distribution images to accept.

    The target is 0.95 if there are at least 19 calibration images (`count`). Fewer images cannot
    guarantee 0.95, so the target is then `count / (count + 1)`, rounded down to a whole percent.
    """
    return min(_highest_share(count), TPR)


def _highest_share(count: int) -> float:
    """Return the highest acceptance rate that `count` images guarantee, in whole percent steps."""
    return 100 * count // (count + 1) / 100


def images_needed(tpr: float, confidence: float | None) -> int:
    if confidence is None:
        return math.ceil(_exactly(tpr) / (1 - _exactly(tpr)))
    return math.ceil(math.log1p(-confidence) / math.log(tpr))


def share_interval(count: int, total: int) -> tuple[float, float]:
    """Return the exact (Clopper-Pearson) 95 % confidence interval for `count / total`."""
    from scipy.special import betaincinv

    low = betaincinv(count, total - count + 1, 0.025) if count else 0
    high = betaincinv(count + 1, total - count, 0.975) if count < total else 1
    return float(low), float(high)


def _exactly(share: float) -> Fraction:
    # Going through the decimal text turns 0.95 into exactly 19/20.
    return Fraction(str(float(share)))


def guarantee(tpr: float, confidence: float | None, unit: str = "images") -> str:
    how = "in expectation" if confidence is None else f"with {100 * confidence:g} % confidence"
    what = "images" if unit == "images" else "groups (one image of each)"
    return f"at least {100 * tpr:g} % of in-distribution {what} {how}"
