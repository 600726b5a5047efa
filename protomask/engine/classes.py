"""Matching the labels of a run's sets to the outputs of its model."""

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
#: By how many standard deviations of a sign test one order must lead the other.
_CLEAR_LEAD = 2


def aligned(backbone: Backbone, images: Any) -> Any:
    """Return the set with labels that are the model's outputs.

    A backbone without class names takes those of the set.
    """
    if images is None:
        return None
    if images.labels is None:
        _refuse_unread_labels(images, backbone.classes or ())
        return images
    backbone.classes = backbone.classes or _in_models_order(backbone, images)
    return align(images, backbone.classes)


def _refuse_unread_labels(images: ImageSet, classes: Sequence[str]) -> None:
    """Refuse a table that gives the model's classes under a header that we do not know."""
    words = {fold(name) for name in classes if not name.isdecimal()}
    for column, cells in images.columns.items():
        if column != LISTED and set(map(fold, set(cells))) <= words:
            raise InputError(
                f"{images.origin} has no column 'label', but its column '{column}' holds the "
                "model's classes. Call it label, or remove it."
            )


def _in_models_order(backbone: Backbone, images: ImageSet) -> tuple[str, ...]:
    """Return the set's class names in the order of the model's outputs.

    Folders 0 to 11 may have been learnt in that order, or sorted as text: 0, 1, 10, 11, 2. The
    model's predictions must show clearly which it was.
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
