"""Refusing a calibration set of other images than the model's, whose threshold would be useless."""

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

#: The mean squared shift of a feature, in its standard deviations, that counts as another
#: distribution. Held-out images stay under 0.02 on real models; most far OOD sets pass it.
_SHIFT = 0.12


def profile_of(
    sample: Tensor, statistics: Statistics | None = None, prototypes: Tensor | None = None
) -> Tensor:
    """Rows: the training features' mean, their deviation, their count, and any class means.

    Those of a `sample` stand in where the detector fitted on nothing.
    """
    mean, std, count = sample.mean(dim=0), sample.std(dim=0, correction=0), len(sample)
    if statistics and statistics.count:
        mean, std, count = statistics.mean, statistics.std, statistics.count
    rows = [mean, std, torch.full_like(mean, count), *(() if prototypes is None else prototypes)]
    return torch.stack([row.float() for row in rows]).cpu()


def labelled(images: ImageSet, classes: Sequence[str] | None) -> ImageSet:
    """With the model's labels; or with none, if its folders are days, cameras or just one."""
    if images.labels is None or classes is None or images.labels.min() < 0:
        return replace(images, labels=None)
    try:
        return align(images, classes)
    except InputError as error:
        names = images.classes or ()
        if len(names) == 1 or (names and all(any(map(str.isdigit, name)) for name in names)):
            return replace(images, labels=None)
        raise InputError(f"{error} If these are no classes, give the images as a list.") from None


def refuse_unsuitable(held_out: Scored, profile: Tensor | None, classes: Sequence[str]) -> None:
    if held_out.labels.max() < len(classes):  # a loader's labels need not be the model's
        check_class_order(held_out.labels, held_out.predicted, classes)
        warn_if_near_chance(held_out.accuracy, len(classes), "calibration")
    if profile is None:
        return
    (mean, std, fitted), prototypes, total = profile[:3], profile[3:], len(held_out.scores)
    means = [mean]
    if len(prototypes) == len(classes):  # the classes may have other shares than in training
        means.append(prototypes[held_out.predicted].mean(dim=0))
    scale = std.maximum(held_out.pooled.std(dim=0, correction=0)) + 0.1 * std.mean()
    shifts = (held_out.pooled.mean(dim=0) - torch.stack(means)) / scale.clamp(
        min=1e-4 * mean.abs().max()
    )
    shift = shifts.square().mean(dim=1).min()
    if shift > _SHIFT + 4 / total + 4 / fitted[0]:
        raise InputError(
            "The calibration images are unlike the training images, so their threshold would let "
            "other images pass. Give held-out images of all the model's classes, prepared as in "
            "training. For a new camera, fit on some of its images too."
        )
