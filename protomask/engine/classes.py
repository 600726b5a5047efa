"""Matching the labels of a run's sets to the outputs of its model."""

from typing import Any

import numpy as np
import torch

from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names, text_order
from protomask.data.preprocessing.batches import required
from protomask.engine.backbone import Backbone
from protomask.errors import option, some, warn
from protomask.models.hardware import device_of


def aligned(backbone: Backbone, images: Any) -> Any:
    """With labels that are the model's outputs. A backbone without class names takes the set's."""
    if images is None or images.labels is None:
        return images
    backbone.classes = backbone.classes or _in_models_order(backbone, images)
    return align(images, backbone.classes)


def _in_models_order(backbone: Backbone, images: ImageSet) -> tuple[str, ...]:
    """Folders 0 to 11 may have been learnt in the order 0, 1, 10, 11, 2: predictions tell."""
    as_numbers = class_names(images, backbone.num_classes)
    as_text = text_order(images, as_numbers)
    if as_text is None:
        return as_numbers
    sample, transform = images.spread(96), required(backbone.transform)
    batch = transform.normalize(sample.load(transform)).to(device_of(backbone.model))
    with torch.no_grad():
        predicted = backbone.extractor(batch).logits.argmax(dim=1).cpu().numpy()
    right_as_numbers = np.mean(predicted == align(sample, as_numbers).labels)
    right_as_text = np.mean(predicted == align(sample, as_text).labels)
    order = as_text if right_as_text > right_as_numbers else as_numbers
    if right_as_text >= right_as_numbers:
        warn(
            f"The folders of {images.origin} are read in the order {some(order, 4)}. The model "
            f"is right on {right_as_text:.0%} of a sample with them sorted as text, and on "
            f"{right_as_numbers:.0%} as numbers. {option('classes')} sets the order."
        )
    return order
