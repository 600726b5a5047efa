"""Checking that calibration images come from the same distribution as the training images.

A threshold that is set on other images would be useless.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.labels import align
from protomask.detectors.fitting.statistics import Statistics
from protomask.detectors.scores import check_class_order, warn_if_near_chance
from protomask.engine.scorer import Scored
from protomask.errors import InputError

#: Above this mean squared shift of the features, in standard deviations, images count as another
#: distribution. On real models, held-out images stay under 0.02, and most far-OOD datasets exceed
#: the limit.
_SHIFT = 0.12
#: Images whose features have less than this fraction of the expected variance are too alike to be a
#: sample of the training distribution. Frames from a covered camera are an example.
_LEAST_VARIANCE = 0.05


def profile_of(
    sample: Tensor, statistics: Statistics | None = None, prototypes: Tensor | None = None
) -> Tensor:
    """Pack the mean and standard deviation of the training features into one matrix.

    The matrix is used later to check that the calibration images resemble the training images. It
    has one column per feature dimension, and these rows:

    - Row 0 is the mean, and row 1 is the standard deviation.
    - Row 2 repeats the number of training images in every column.
    - If `prototypes` (the mean features of each class) is given, one row per class follows.

    Rows 0 to 2 come from `statistics`, which were accumulated over the training set. If
    `statistics` is None or empty, they are computed from `sample`, a batch of training features.
    """
    mean, std, count = sample.mean(dim=0), sample.std(dim=0, correction=0), len(sample)
    if statistics and statistics.count:
        mean, std, count = statistics.mean, statistics.std, statistics.count
    rows = [mean, std, torch.full_like(mean, count), *(() if prototypes is None else prototypes)]
    return torch.stack([row.float() for row in rows]).cpu()


def labelled(images: ImageSet, classes: Sequence[str] | None) -> ImageSet:
    """Return a copy of a dataset whose labels are indices into the model's `classes`.

    The dataset's class names, usually its subfolder names, are matched with `classes`. A mismatch
    raises an error, unless the subfolders do not seem to be classes at all, as with dates. In that
    case, the copy has no labels.

    The copy also has no labels if `classes` is None, or if any image is unlabelled.
    """
    if images.labels is None or classes is None or images.labels.min() < 0:
        return replace(images, labels=None)
    try:
        return align(images, classes)
    except InputError as error:
        names = images.classes or ()
        # A lone subfolder is probably not a class. Names that all contain digits are more likely
        # dates or camera numbers than classes.
        if len(names) == 1 or (names and all(any(map(str.isdigit, name)) for name in names)):
            return replace(images, labels=None)
        raise InputError(
            f"{error} If these subfolders are not classes, give the images as a list."
        ) from None


def refuse_unsuitable(
    held_out: Scored, profile: Tensor | None, classes: Sequence[str], is_class_order_certain: bool
) -> None:
    """Raise an error if the calibration images do not match the model's training set.

    `held_out` holds the calibration images' features, labels and predictions. Two things are
    checked:

    - The labels must number the classes as the model does. `is_class_order_certain` skips this
      check.
    - The features must have about the training features' mean and standard deviation, which are in
      `profile`. A `profile` of None skips this check.
    """
    # A data loader's labels may not be the model's class indices.
    if held_out.labels.max() < len(classes):
        if not is_class_order_certain:
            check_class_order(held_out.labels, held_out.predicted, classes)
        warn_if_near_chance(held_out.accuracy, len(classes), "calibration")
    if profile is not None and not _matches_training(held_out, profile, len(classes)):
        raise InputError(
            "The calibration images are unlike the training images, so their threshold would let "
            "other images pass. Give held-out images of all the model's classes, prepared as in "
            "training. For a new camera, fit on some of its images too."
        )


def _matches_training(held_out: Scored, profile: Tensor, class_count: int) -> bool:
    """Return whether the held-out features have about the training set's mean and variance."""
    mean, std, training_count = profile[:3]
    class_means = profile[3:]
    features = held_out.pooled
    # A small calibration set or training set shifts the means by chance, so allow more.
    allowed_shift = _SHIFT + 4 / len(features) + 4 / training_count[0]

    def are_usual(residuals: Tensor, expected_std: Tensor) -> bool:
        """Return whether held-out images' features are distributed like the training features.

        `residuals` are the held-out features minus their expected mean. The result is True if their
        mean is near zero, and their standard deviation is not far below `expected_std`.
        """
        found_std = residuals.std(dim=0, correction=0)
        scale = expected_std.maximum(found_std) + 0.1 * expected_std.mean()
        shifts = residuals.mean(dim=0) / scale.clamp(min=1e-4 * mean.abs().max())
        is_shifted = shifts.square().mean() > allowed_shift
        is_too_alike = found_std.square().sum() < _LEAST_VARIANCE * expected_std.square().sum()
        return not (is_shifted or is_too_alike)

    if are_usual(features - mean, std):
        return True
    if len(class_means) != class_count:
        return False
    # The class proportions may differ from training, so compare each image with its class's mean.
    within_class_variance = std.square() - class_means.var(dim=0, correction=0)
    within_class_std = within_class_variance.clamp(min=0).sqrt()
    return are_usual(features - class_means[held_out.predicted], within_class_std)
