"""Finding junk among calibration images: blank frames, noise and extreme outliers.

Junk gets very low scores. If it were kept, it would lower the threshold and let OOD images pass.
"""

import numpy as np
import torch
from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.splits.likeness import thumbnails
from protomask.detectors.base import Detector
from protomask.engine.scorer import Scored
from protomask.guard.calibration import Target, independent_groups, one_of_each, unit_of
from protomask.guard.conformal import rank_or_lowest, threshold_rank
from protomask.guard.thresholds import Thresholds
from protomask.guard.unusual_parts import (
    FEWEST_OF_A_KIND,
    MOST_STRAYS,
    refuse_many_worse,
    stand_out,
    too_many_error,
)


def junk_among(
    images: ImageSet,
    rows: Scored,
    usable: np.ndarray,
    target: Target,
    detector: Detector,
    all_good: bool = False,
    earlier: Thresholds | None = None,
) -> np.ndarray:
    """Find junk among the calibration images: blank frames, noise and extreme outliers.

    `rows` holds the OOD scores of `images`, and the boolean mask `usable` selects the images to
    examine. Return a boolean mask that is True for each junk image, and for its duplicates and
    other photos of the same object.

    If `detector` looks for defects and finds many outliers, they could be a second kind of good
    item, so an error asks the user to decide. Set `all_good` to accept those outliers as good.
    The scores in `earlier`, the guard's present thresholds, then help to tell what is unusual.
    """
    groups = independent_groups(images, rows)
    places = one_of_each(groups, usable)
    tpr = target.share(len(places))
    # This call raises an error if there are too few images to calibrate on.
    threshold_rank(len(places), tpr, None, unit_of(images))

    counted = rows.subset(places)
    scores = counted.scores[:, 0]
    is_junk = _blank_and_rejected(images, places, scores, tpr)
    # An unusual image cannot lower a threshold that is set by hand, so it is counted there.
    spread = detector.score_spread if target.by_hand is None else None
    if spread == "short_tailed":
        is_junk[~is_junk] = far_below(scores[~is_junk], tpr)
    elif spread == "log_normal":
        is_junk |= _strays(images, places, counted, ~is_junk, all_good, earlier)
    return np.isin(groups, groups[places[is_junk]]) & usable


def _blank_and_rejected(
    images: ImageSet, places: np.ndarray, scores: Tensor, tpr: float
) -> np.ndarray:
    """Find the calibration images that are blank or pure noise, and that also score as OOD.

    `places` are the indices in `images` to examine, and `scores` are the OOD scores of those
    images. Return one boolean for each index.

    An image scores as OOD if it is below the threshold that accepts the fraction `tpr` of the
    ordinary (neither blank nor noise) images.
    """
    worst_first = scores.argsort().numpy()
    rank = rank_or_lowest(len(scores), tpr)
    usual = thumbnails(images, places[worst_first[-32:]].tolist())

    def are_blank(chosen: np.ndarray) -> np.ndarray:
        return blank_or_noise(thumbnails(images, places[chosen].tolist()), usual).numpy()

    is_blank = np.zeros(len(scores), bool)
    if not are_blank(worst_first[:rank]).any():
        return is_blank
    worse_half = worst_first[: len(scores) // 2]
    is_blank[worse_half] = are_blank(worse_half)
    threshold_of_others = scores[~is_blank].kthvalue(rank).values
    # If a blank image reaches the threshold, blank images are evidently normal for this model.
    return is_blank & (scores < threshold_of_others).numpy()


def _strays(
    images: ImageSet,
    places: np.ndarray,
    rows: Scored,
    among: np.ndarray,
    all_good: bool,
    earlier: Thresholds | None,
) -> np.ndarray:
    """Find the calibration images whose anomaly scores are so high that they are likely defective.

    `places` are the indices in `images` to examine, and `rows` holds the scores of those images.
    Return one boolean for each index. It is always False where the mask `among` is False.

    If many images are found, they could be a second kind of defect-free item, so an error asks the
    user to decide. With `all_good`, an all-False mask is returned in place of that error.
    """
    anomalies = -rows.scores[:, 0].numpy()
    good = None if earlier is None else _anomalies_and_classes(earlier)
    stands_out = stand_out(anomalies, rows.predicted.numpy(), np.ones_like(among), good) & among
    if stands_out.sum() < FEWEST_OF_A_KIND or stands_out.mean() <= MOST_STRAYS:
        return stands_out
    if all_good:
        return np.zeros_like(among)
    raise too_many_error([images.name(place) for place in places[stands_out]], len(places))


def refuse_many_worse_parts(
    images: ImageSet, rows: Scored, usable: np.ndarray, earlier: Thresholds
) -> None:
    """Raise an error if many new calibration parts look defective beside the `earlier` ones.

    `rows` holds the scores of `images`, and the boolean mask `usable` selects the parts to examine.
    """
    places = one_of_each(independent_groups(images, rows), usable)
    good = _anomalies_and_classes(earlier)
    new = -rows.scores[places, 0].numpy(), rows.predicted[places].numpy()
    names = [images.name(place) for place in places]
    refuse_many_worse(good, new, names, "the parts that set the guard's present threshold")


def _anomalies_and_classes(thresholds: Thresholds) -> tuple[np.ndarray, np.ndarray]:
    """Return the anomaly scores and the classes of the parts that have set `thresholds`."""
    return -thresholds.scores.cpu().numpy(), thresholds.labels.cpu().numpy()


def far_below(scores: Tensor, tpr: float) -> np.ndarray:
    """Return a boolean mask of the few lowest scores, if a wide gap separates them from the rest.

    For example, if all scores but one lie between 10 and 12, a score below 8 is such an outlier.

    Outliers are ignored if they are too few to drag the OOD threshold down into their range. With
    100 scores and a target acceptance rate `tpr` of 0.95, the threshold is the 5th lowest score. So
    the mask is True for five outliers, but all False if there are only four.
    """
    ascending = scores.sort().values
    gaps, ranges = ascending.diff(), ascending[-1] - ascending[1:]
    counts = torch.arange(1, len(scores))
    may_be_junk = (counts >= rank_or_lowest(len(scores), tpr)) & (counts <= len(scores) / 12 + 1)
    # For a single outlier, the gap must be wider than the range (max - min) of the scores above it.
    # For several outliers, the gap must be twice as wide as that range.
    found = counts[may_be_junk & (gaps > counts.clamp(max=2) * ranges) & (ranges > 0)]
    return (scores < ascending[max([0, *found.tolist()])]).numpy()


def blank_or_noise(small: Tensor, usual: Tensor) -> Tensor:
    """Return a boolean mask of the thumbnails in `small` that are blank or pure noise.

    `usual` is a batch of typical thumbnails, for comparison. A thumbnail is blank if its pixels
    vary far less than in `usual`. It is noise if its neighbouring pixels are unrelated to each
    other, while those in `usual` are alike.
    """
    variance, roughness = _texture(small)
    usual_variance, usual_roughness = (each.median() for each in _texture(usual))
    is_blank = variance < (usual_variance / 25).clamp(max=4)
    return is_blank | ((roughness > 1.5) & (usual_roughness < 1))


def _texture(small: Tensor) -> tuple[Tensor, Tensor]:
    values = small[:, :, ::4].float()
    # Roughness is measured in grey, because JPEG smooths the colours of noise but not its
    # brightness.
    grey = values.mean(dim=1)
    roughness = grey.diff().square().mean(dim=(1, 2)) / grey.var(dim=(1, 2)).clamp(min=1)
    return values.var(dim=(2, 3), correction=0).mean(dim=1), roughness
