"""Reasons to distrust a calibration set. The promise holds only for images like it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP, shared_count
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, folder_names
from protomask.detectors.fitting.statistics import Statistics
from protomask.detectors.scores import warn_if_near_chance
from protomask.engine.scorer import Scored
from protomask.errors import InputError, warn

#: The mean squared shift of a feature, in its standard deviations, that counts as another
#: distribution. Held-out images stay under 0.02 on real models; most unrelated sets pass it.
_SHIFT = 0.12
#: Likewise, their variance as a share of the training features'.
_SPREAD = 0.05


def profile_of(sample: Tensor, statistics: Statistics | None = None) -> Tensor:
    """The training features' mean and deviation, and their count in a third row.

    Those of a `sample` stand in where the detector fitted on nothing.
    """
    mean, std, count = sample.mean(dim=0), sample.std(dim=0, correction=0), len(sample)
    if statistics and statistics.count:
        mean, std, count = statistics.mean, statistics.std, statistics.count
    return torch.stack([mean, std, torch.full_like(mean, count)]).cpu().float()


def labelled(images: ImageSet, classes: Sequence[str] | None) -> ImageSet:
    """The set with the model's labels. Calibration needs none, so other classes only warn."""
    if images.labels is not None and classes is not None:
        try:
            return align(images, folder_names(images, classes))
        except InputError as error:
            # One folder for each day or camera is no class; but a full set of others is.
            if images.classes is None or len(images.classes) > 1:
                warn(f"These may not be the model's images, and then no promise holds. {error}")
    return replace(images, labels=None)


def warn_if_unsuitable(
    held_out: Scored, fitted_on: Tensor, profile: Tensor | None, classes: int
) -> None:
    total = len(held_out.scores)
    count = shared_count(held_out.fingerprints, fitted_on)
    if count > ACCIDENTAL_OVERLAP * total:
        warn(
            f"{count:,} of the {total:,} calibration images were also used for fitting. "
            "The threshold will reject more new images than promised; use held-out ones."
        )
    if held_out.labels.max() < classes:  # a loader's labels need not be the model's
        warn_if_near_chance(held_out.accuracy, classes, "calibration")
    if profile is not None:
        mean, std, fitted = profile
        shift = ((held_out.pooled.mean(dim=0) - mean) / (std + 0.1 * std.mean())).square().mean()
        spread = held_out.pooled.var(dim=0).sum() / std.square().sum()
        if shift > _SHIFT + 4 / total + 4 / fitted[0] or spread < _SPREAD:
            warn(
                "The calibration images are unlike the training images, or mostly of few classes. "
                "The promise holds only for images like them; are they the right ones?"
            )
