"""A test for bad parts among parts that were given as good, from their anomaly scores.

The logarithms of good parts' anomaly scores are roughly normal. Their centre and spread are
estimated by the median and the median absolute deviation (MAD), which a few bad parts hardly move.
Each part then gets a one-sided p-value, and the procedure of Benjamini and Hochberg (1995) picks
the outliers. So one part must lie far out to be picked, while several together need not.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from protomask.errors import InputError, option, some
from protomask.guard.conformal import TPR, rank_or_lowest

#: The share of the picked parts that are expected to be good.
_FALSE_DISCOVERY_RATE = 0.1
#: The stricter rate for a single part, in a set so large that one part cannot set the threshold.
_RATE_FOR_ONE_PART = 0.01
#: Up to this share, parts that look different all over are strays, not a second kind of good part.
MOST_STRAYS = 0.15
#: Fewer unusual images than this are always strays.
FEWEST_OF_A_KIND = 4
#: The MAD of n normal values is as precise as the standard deviation of 0.37 n.
_MAD_EFFICIENCY = 0.37
#: Differences of a few percent in the score mean nothing, however alike the other parts are.
_LEAST_SPREAD = 0.02
#: A class needs this many parts for a spread of its own, and this many for a centre of its own.
_FEWEST_FOR_SPREAD, _FEWEST_FOR_CENTRE = 10, 3


def stand_out(anomalies: np.ndarray, labels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return a mask of the parts whose anomaly score is too high for a good part of their class.

    Args:
        anomalies: For each part, the highest value of its anomaly map.
        labels: Its class. Kinds of good part can differ in their usual scores.
        counts: A mask of the parts that count for the centre and the spread: one of all copies.
    """
    values = np.log(np.maximum(anomalies, 1e-12))
    p_values = np.ones(len(values))
    for label in np.unique(labels):
        in_class = labels == label
        own = values[in_class & counts]
        reference = own if len(own) >= _FEWEST_FOR_SPREAD else values[counts]
        centre = np.median(reference)
        if len(own) >= _FEWEST_FOR_CENTRE:
            centre = max(centre, np.median(own))
        spread = max(stats.median_abs_deviation(reference, scale="normal"), _LEAST_SPREAD)
        deviations = (values[in_class] - centre) / spread
        p_values[in_class] = stats.t.sf(deviations, _MAD_EFFICIENCY * len(reference))

    adjusted = stats.false_discovery_control(p_values)
    is_picked = adjusted <= _FALSE_DISCOVERY_RATE
    if is_picked.sum() == 1 and rank_or_lowest(int(counts.sum()), TPR) > 1:
        return adjusted <= _RATE_FOR_ONE_PART
    return is_picked


def too_many_error(names: Sequence[str], total: int) -> InputError:
    """Return the refusal of a set in which too many parts stand out for them to be strays."""
    return InputError(
        f"{len(names):,} of the {total:,} parts are far unlike the others: {some(names, 10)}. That "
        "is too many to tell bad parts from a second kind of good part. If they are bad, remove "
        f"them. If they are good, add {option('all_good', True)}."
    )
