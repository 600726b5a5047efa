"""Matching the labels of datasets to the order of the model's outputs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names, text_order
from protomask.data.preprocessing.batches import required
from protomask.data.readers.image_lists import LISTED
from protomask.data.text import fold
from protomask.engine.backbone import Backbone
from protomask.errors import InputError, option, some
from protomask.log import log
from protomask.models.hardware import device_of

_SAMPLE_SIZE = 96
#: One class order must beat the other by this many standard deviations in a sign test.
_CLEAR_LEAD = 2


def aligned(backbone: Backbone, images: Any) -> Any:
    """Renumber a dataset's labels to match the model's outputs, and return the new dataset.

    If the model's class names are still unknown, `backbone.classes` is set from the dataset. If
    `images` is None, is unlabelled, or is a PyTorch Dataset or a loader, it is returned unchanged.
    """
    if images is None:
        return None
    if images.labels is None:
        _refuse_unread_labels(images, backbone.classes or ())
        names = images.classes_before_reading
        if backbone.classes is None and names and len(names) == backbone.num_classes:
            backbone.classes = names
        return align(images, backbone.classes or ())
    backbone.classes = backbone.classes or _in_models_order(backbone, images)
    return align(images, backbone.classes)


def _refuse_unread_labels(images: ImageSet, classes: Sequence[str]) -> None:
    """Raise an error if an unlabelled dataset seems to have labels under the wrong column name.

    When a dataset is read from a table such as a CSV file, its labels must be in a column named
    `label`. If another column contains nothing but the model's class names, the user probably meant
    it as the label column.
    """
    words = {fold(name) for name in classes if not name.isdecimal()}
    for column, cells in images.columns.items():
        if column != LISTED and set(map(fold, set(cells))) <= words:
            raise InputError(
                f"{images.origin} has no column 'label', but its column '{column}' holds the "
                "model's classes. Call it label, or remove it."
            )


def _in_models_order(backbone: Backbone, images: ImageSet) -> tuple[str, ...]:
    """Return the dataset's class names in the order of the model's outputs.

    For folders named 0 to 11, the model may have been trained in numeric order, or in text order
    (0, 1, 10, 11, 2, ...). The order that agrees with the model's predictions on a sample is
    chosen. An error is raised if neither is clearly better.
    """
    as_numbers = class_names(images, backbone.num_classes)
    as_text = text_order(images, as_numbers)
    if as_text is None:
        return as_numbers

    differs = np.not_equal(_outputs(images, as_numbers), _outputs(images, as_text))
    if not differs.any():
        return as_numbers
    sample = images.subset(np.flatnonzero(differs)).spread(_SAMPLE_SIZE)
    predicted = _predictions(backbone, sample)
    right_as_numbers = int(np.sum(predicted == _outputs(sample, as_numbers)))
    right_as_text = int(np.sum(predicted == _outputs(sample, as_text)))

    lead = abs(right_as_text - right_as_numbers)
    if lead <= _CLEAR_LEAD * math.sqrt(right_as_text + right_as_numbers):
        raise InputError(
            f"The model may have learnt the folders of {images.origin} in the order "
            f"{some(as_numbers, 4)}, or in the order {some(as_text, 4)}. Its predictions do not "
            f"tell: of {len(sample)} images, {right_as_numbers} are right in the first order and "
            f"{right_as_text} in the second. List the folders in its order in {option('classes')}."
        )
    if right_as_numbers > right_as_text:
        return as_numbers
    log(f"The predictions show that the model's classes are in the order {some(as_text, 4)}.")
    return as_text


def _outputs(images: ImageSet, classes: Sequence[str]) -> np.ndarray:
    return np.asarray(align(images, classes).labels)


@torch.no_grad()
def _predictions(backbone: Backbone, images: ImageSet) -> np.ndarray:
    transform = required(backbone.transform)
    batch = transform.normalize(images.load(transform)).to(device_of(backbone.model))
    return backbone.extractor(batch).logits.argmax(dim=1).cpu().numpy()
