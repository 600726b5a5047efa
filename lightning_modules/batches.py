"""Extract the images and labels from a batch of one loader, or of an ID and an OOD loader."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_modules.labels import in_known_form, with_outliers
from protomask.data.streams import images_and_labels
from protomask.errors import InputError, some

_ADVICE = "Give one training loader, or two as {'id': ..., 'ood': ...}."


def has_outlier_loader(batch: Any) -> bool:
    """Return whether `batch` has the form `{"id": labelled batch, "ood": outlier batch}`."""
    return isinstance(batch, Mapping) and batch.keys() == {"id", "ood"}


def labelled_images(batch: Any) -> tuple[Tensor, Tensor]:
    """Convert a data loader's batch to the two tensors `(images, labels)`.

    A batch from two loaders has the form `{"id": ..., "ood": ...}`. Its OOD images are appended to
    its in-distribution images, and labelled as outliers.
    """
    if has_outlier_loader(batch):
        return _joined(batch["id"], batch["ood"])
    if isinstance(batch, Mapping) and all(map(_is_batch, batch.values())):
        raise InputError(f"The training loaders are named {some(batch)}. {_ADVICE}")
    images, labels = images_and_labels(batch)
    if labels is None:
        raise InputError("A batch has no labels. The loader must give (images, labels).")
    if _is_batch(images) and (_is_batch(labels) or _are_images(labels)):
        raise InputError(f"A list of loaders does not say which holds the outliers. {_ADVICE}")
    return images, in_known_form(labels)


def _joined(id_batch: Any, ood_batch: Any) -> tuple[Tensor, Tensor]:
    """Concatenate an in-distribution batch and an outlier batch, and return `(images, labels)`.

    Both go through the model in one forward pass, so that BatchNorm computes its statistics over
    all of the images.
    """
    # In the mode "max_size", a CombinedLoader gives None for a loader that has run out.
    if ood_batch is None:
        return labelled_images(id_batch)
    outliers, _ = images_and_labels(ood_batch)
    if id_batch is None:
        no_labels = torch.empty(0, dtype=torch.long, device=outliers.device)
        return outliers, with_outliers(no_labels, len(outliers))

    images, labels = labelled_images(id_batch)
    has_same_scale = images.is_floating_point() == outliers.is_floating_point()
    if images.shape[1:] != outliers.shape[1:] or not has_same_scale:
        raise InputError(
            f"The loader 'id' gives {_form_of(images)}, but 'ood' gives {_form_of(outliers)}. "
            "Prepare the images of both in the same way."
        )
    return torch.cat([images, outliers.to(images.dtype)]), with_outliers(labels, len(outliers))


def _is_batch(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple)


def _are_images(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 4


def _form_of(images: Tensor) -> str:
    return f"{images.dtype} images of shape {tuple(images.shape[1:])}"
