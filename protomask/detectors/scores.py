"""Sanity checks on a dataset's scores, labels and accuracy, which run before any metric is used."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from protomask.errors import InputError, explained, option, some, warn


def as_scores(scores: Any, owner: str) -> np.ndarray:
    """Return the scores as a 1-D float64 array, or raise an error if they are not valid scores.

    `owner` names the dataset at the start of the error message.
    """
    if isinstance(scores, Tensor):
        scores = scores.detach().cpu().double().numpy()
    with explained(f"{owner} must have numbers as scores", TypeError, ValueError):
        values = np.asarray(scores, dtype=np.float64)
    if values.size == 0:
        raise InputError(f"{owner} is empty.")
    if values.size != max(values.shape, default=1):
        raise InputError(f"{owner} must have one score per image, not the shape {values.shape}.")
    if len(bad := np.flatnonzero(np.isnan(values))):
        raise InputError(f"{owner} has {len(bad)} NaN among its scores, first at index {bad[0]}.")
    return values.ravel()


def first_label(labels: Tensor, num_classes: int) -> int:
    """Return 0 if the class labels are numbered from 0, and 1 if they are numbered from 1.

    For example, with 10 classes, labels within 0 to 9 give 0. Labels within 1 to 10 that include 10
    give 1, with a warning. Labels that fit neither range raise an error.
    """
    if not (labels >= num_classes).any():
        return 0
    if labels.max() > num_classes or labels.min() == 0:
        raise InputError(
            f"The model has {num_classes} classes, but an image has the label {labels.max()}."
        )
    warn(f"The labels run from 1 to {num_classes}: read as 0 to {num_classes - 1}.")
    return 1


def check_class_order(labels: Tensor, predicted: Tensor, classes: Sequence[str] | None) -> None:
    """Raise an error if the dataset and the model seem to number the classes differently.

    For example, the model may predict 1 for most images with the label 0, and 0 for most images
    with the label 1. Such a model separates the classes well, but numbers them in another order.
    """
    known = labels >= 0
    pairs, counts = torch.stack([labels[known], predicted[known]]).unique(dim=1, return_counts=True)
    sizes = labels[known].bincount()
    is_usual = counts > sizes[pairs[0]] / 2
    output_of = dict(pairs.T[is_usual].tolist())
    moved = [
        label for label, output in output_of.items() if output_of.get(output, output) != output
    ]
    tells_apart = len(set(output_of.values())) > max(0.7 * int(sizes.count_nonzero()), 1)
    # With many classes of only one or two images, some mistakes look like a permutation by chance.
    evident = (
        sizes[moved].sum() > len(labels) / 3
        or sizes[moved][sizes[moved] > 4].sum() >= len(labels) / 100
    )
    if tells_apart and evident and sizes[moved].sum() >= 10:
        name = classes.__getitem__ if classes else str
        shifts = some([f"{name(label)} as {name(output_of[label])}" for label in moved], 3)
        raise InputError(
            f"The labels are in another order than the model's outputs: it predicts {shifts}. "
            f"Give the class names in the model's order with {option('classes')}."
        )


def warn_if_near_chance(accuracy: float | None, num_classes: int, images: str) -> None:
    chance = 1 / num_classes
    if accuracy is not None and accuracy < min(2.5 * chance, chance + 0.15):
        warn(
            f"The accuracy on the {images} images is {accuracy:.1%}, near chance. "
            f"The likely causes are another class order ({option('classes')}) "
            "or normalisation (the transform's mean and std).",
            about="accuracy",
        )
