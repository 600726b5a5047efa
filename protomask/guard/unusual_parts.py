"""Finding defective manufactured parts among those that the user gave as defect-free.

The logarithms of good parts' anomaly scores are roughly normal. Their centre and spread are
estimated by the median and the median absolute deviation (MAD), which a few bad parts hardly
affect. Each part then gets a one-sided p-value, and the procedure of Benjamini and Hochberg (1995)
picks the outliers. So a single part must be extreme to be picked, while several together need not
be.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from protomask.errors import InputError, option, some
from protomask.guard.conformal import TPR, rank_or_lowest

#: The expected fraction of good parts among those that are picked as outliers.
_FALSE_DISCOVERY_RATE = 0.1
#: This stricter rate applies if only one part is picked, and the dataset is so large that one part
#: cannot determine the threshold.
_RATE_FOR_ONE_PART = 0.01
#: Up to this fraction, unusual parts count as outliers. More may be a second kind of good part.
MOST_STRAYS = 0.15
#: Fewer unusual images than this always count as outliers.
FEWEST_OF_A_KIND = 4
#: The MAD of n normal values is as precise as the standard deviation of 0.37 n values.
_MAD_EFFICIENCY = 0.37
#: The spread is at least this value, because score differences of a few percent mean nothing.
_LEAST_SPREAD = 0.02
#: A class needs 10 parts to get its own estimate of the spread, and 3 for its own centre.
_FEWEST_FOR_SPREAD, _FEWEST_FOR_CENTRE = 10, 3


def stand_out(
    anomalies: np.ndarray,
    labels: np.ndarray,
    is_counted: np.ndarray,
    earlier: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Return a mask of the images whose anomaly score is too high for a defect-free item.

    Args:
        anomalies: The anomaly score of each image, which is the maximum of its anomaly map.
        labels: The class of each image. Classes can differ in their typical scores.
        is_counted: A boolean mask that selects the images used to estimate the typical score and
            its spread. If an image has duplicates, only one copy should be selected.
        earlier: The anomaly scores and the classes of other good parts, if there are any. The
            spread is taken to be at least theirs, because a small sample often underestimates it.
            Their typical score is not used, because the light may have changed since.
    """
    values = _logarithms(anomalies)
    p_values = np.ones(len(values))
    for label in np.unique(labels):
        in_class = labels == label
        own = values[in_class & is_counted]
        reference = own if len(own) >= _FEWEST_FOR_SPREAD else values[is_counted]
        centre = np.median(reference)
        if len(own) >= _FEWEST_FOR_CENTRE:
            centre = max(centre, np.median(own))
        spread = max(stats.median_abs_deviation(reference, scale="normal"), _LEAST_SPREAD)
        if earlier is not None:
            spread = max(spread, _spread_in_class(*earlier, label))
        deviations = (values[in_class] - centre) / spread
        p_values[in_class] = stats.t.sf(deviations, _MAD_EFFICIENCY * len(reference))

    adjusted = stats.false_discovery_control(p_values)
    is_picked = adjusted <= _FALSE_DISCOVERY_RATE
    if is_picked.sum() == 1 and rank_or_lowest(int(is_counted.sum()), TPR) > 1:
        return adjusted <= _RATE_FOR_ONE_PART
    return is_picked


def _logarithms(anomalies: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(anomalies, 1e-12))


def _spread_in_class(anomalies: np.ndarray, labels: np.ndarray, label: int) -> float:
    """Return the spread of one class's log scores, or 0 if the class has too few parts."""
    values = _logarithms(anomalies[labels == label])
    if len(values) < _FEWEST_FOR_SPREAD:
        return 0.0
    return float(stats.median_abs_deviation(values, scale="normal"))


def refuse_many_worse(
    good: tuple[np.ndarray, np.ndarray],
    new: tuple[np.ndarray, np.ndarray],
    names: Sequence[str],
    good_title: str,
) -> None:
    """Raise an error if many new parts stand out from other parts that are known to be good.

    If a third or more of a dataset is defective, the defects shift its median and its MAD, and no
    longer stand out within it. They still stand out from a separate sample of good parts.

    Args:
        good: The anomaly scores and the classes of the good parts.
        new: The anomaly scores and the classes of the new parts.
        names: The new parts' file names.
        good_title: What the error message calls the good parts.
    """
    anomalies, labels = (np.concatenate(columns) for columns in zip(good, new, strict=True))
    is_good = np.arange(len(anomalies)) < len(anomalies) - len(names)
    is_worse = stand_out(anomalies, labels, is_counted=is_good)[~is_good]
    if is_worse.sum() >= FEWEST_OF_A_KIND and is_worse.mean() > MOST_STRAYS:
        raise too_many_error(np.array(names)[is_worse].tolist(), len(names), good_title)


def too_many_error(names: Sequence[str], total: int, unlike: str = "the others") -> InputError:
    """Return the error to raise when a dataset that should be defect-free has many outliers.

    A few outliers would simply be dropped as defective. But when there are many, they could be a
    second kind of good item, so the message asks the user to decide.

    `names` are the outliers' file names, and `total` is the number of images in the dataset.
    `unlike` names the parts that they were compared with.
    """
    return InputError(
        f"{len(names):,} of the {total:,} parts are far unlike {unlike}: {some(names, 10)}. That "
        "is too many to tell bad parts from a second kind of good part. If they are bad, remove "
        f"them. If they are good, add {option('all_good', True)}."
    )
