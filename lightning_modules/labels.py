"""Helpers for hard and soft labels, and for marking outlier images in either form.

Hard labels are class indices, and an outlier has the index -1. Soft labels, such as those of MixUp,
are rows of class probabilities, and an outlier has a row of zeros.
"""

import torch
from torch import Tensor

from protomask.errors import InputError

#: The hard label of an image that belongs to none of the classes.
OUTLIER = -1


def are_soft(labels: Tensor) -> bool:
    return labels.ndim == 2 and labels.shape[1] > 1 and labels.is_floating_point()


def in_known_form(labels: Tensor) -> Tensor:
    """Convert integer one-hot labels to floats. Other kinds of labels are returned unchanged."""
    if labels.ndim != 2 or labels.shape[1] == 1 or labels.is_floating_point():
        return labels
    if (labels < 0).any() or (labels.sum(dim=1) > 1).any():
        raise InputError(
            f"Each image has {labels.shape[1]} whole numbers as its label, and they are not "
            "one-hot. Give one class number for each image, or class probabilities as floats."
        )
    return labels.float()


def as_class_indices(labels: Tensor) -> Tensor:
    """Convert hard labels to one int64 number per image. Soft labels are returned unchanged.

    Hard labels may have any numeric type, and may be a column of shape N x 1.
    """
    if are_soft(labels):
        return labels
    indices = labels.flatten().long()
    if not labels.is_floating_point():
        return indices
    if indices.max() >= 2 / torch.finfo(labels.dtype).eps:
        raise InputError(
            f"The labels are of the type {labels.dtype}, which rounds large class numbers. "
            "Give them as integers, which the Trainer's precision does not convert."
        )
    if not torch.equal(indices.to(labels.dtype), labels.flatten()):
        raise InputError(
            "Each image has one number as its label, but not a whole one. Give its class number, "
            "or a probability for each class."
        )
    return indices


def is_outlier(labels: Tensor) -> Tensor:
    """Return a mask of the images that belong to none of the classes."""
    return ~labels.any(dim=1) if are_soft(labels) else labels < 0


def as_hard(labels: Tensor) -> Tensor:
    """Convert soft labels to class indices by taking the most probable class of each image.

    Outliers get the index -1. Labels that are already class indices are returned unchanged.
    """
    if not are_soft(labels):
        return labels
    return torch.where(is_outlier(labels), OUTLIER, labels.argmax(dim=1))


def with_outliers(labels: Tensor, count: int) -> Tensor:
    """Append `count` outlier labels: -1 for class indices, or rows of zeros for soft labels."""
    if are_soft(labels):
        return torch.cat([labels, labels.new_zeros(count, labels.shape[1])])
    # An unsigned type could not hold the -1.
    shape = count, *labels.shape[1:]
    return torch.cat([labels, torch.full(shape, OUTLIER, device=labels.device)])
