"""Whatever a user's loader yields, as model input and labels; and a Panel fitted from that."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from protomask.data.fingerprints import image_fingerprints
from protomask.data.images import read_image, to_rgb
from protomask.data.transform import Transform
from protomask.detectors.base import Detector
from protomask.detectors.panel import Panel
from protomask.errors import InputError, some, warn
from protomask.models.features import Extractor
from protomask.models.hardware import device_of
from protomask.models.layout import find_layout, unwrapped

_PICTURE = (str, os.PathLike, Image.Image)


def as_batch(images: Any, transform: Transform | None) -> Tensor:
    """Floats are the model's input. Files, pictures and uint8 become uint8 of the right size."""
    if isinstance(images, _PICTURE):
        images = [images]
    if isinstance(images, np.ndarray) and images.dtype.kind in "uf":
        images = torch.tensor(images.copy())
    if isinstance(images, Tensor) and images.is_floating_point():
        return images[None] if images.ndim == 3 else images
    if isinstance(images, Tensor) and images.dtype == torch.uint8:
        images = images[None] if images.ndim == 3 else images
        if images.ndim != 4 or images.shape[1] not in (1, 3):
            raise InputError(f"uint8 images must be N x 3 x H x W, not {tuple(images.shape)}.")
    elif not (isinstance(images, Sequence) and all(isinstance(i, _PICTURE) for i in images)):
        kind = getattr(images, "dtype", type(images).__name__)
        raise InputError(
            f"Images must be a float or uint8 tensor, files or PIL images, not {kind}."
        )
    if transform is None:
        raise InputError(
            "Without a transform, images must be float tensors as the model takes them. "
            "Pass transform=protomask.Transform(...) to fit() for files, PIL images or uint8."
        )
    if isinstance(images, Tensor):
        images = images.expand(-1, 3, -1, -1)
        if transform.keeps(*images.shape[2:]):
            return images
        images = [Image.fromarray(image) for image in images.permute(0, 2, 3, 1).cpu().numpy()]
    pictures = (to_rgb(i) if isinstance(i, Image.Image) else read_image(Path(i)) for i in images)
    resized = [transform.resize(picture) for picture in pictures]
    return torch.stack(resized) if resized else torch.empty(0, 3, transform.size, transform.size)


def batches(
    loader: Iterable[Any], transform: Transform | None, device: torch.device
) -> Iterator[tuple[Tensor, Any]]:
    """Images on `device`, and labels as they came. A tensor stands for a loader of its rows."""
    if isinstance(loader, Tensor):
        loader = loader.split(256)
    for batch in loader:
        labels = None
        if isinstance(batch, Mapping):
            labels = next(
                (batch[k] for k in ("labels", "label", "target", "y") if k in batch), None
            )
            keys = [
                k for k in ("images", "image", "img", "pixel_values", "data", "x") if k in batch
            ]
            if not keys:
                raise InputError(f"A batch has no entry 'images' or the like, only: {some(batch)}.")
            batch = batch[keys[0]]
        elif isinstance(batch, tuple | list) and not all(isinstance(i, _PICTURE) for i in batch):
            batch, labels = batch[0], batch[1] if len(batch) > 1 else None
        if len(images := as_batch(batch, transform)):
            yield images.to(device, non_blocking=device.type == "cuda"), labels


def model_input(images: Tensor, transform: Transform | None) -> Tensor:
    return transform.normalize(images) if transform else images


@torch.no_grad()
def fit_panel(
    model: nn.Module,
    loader: Iterable[Any],
    detectors: Mapping[str, Detector],
    head: str | None = None,
    transform: Transform | None = None,
    classes: Sequence[str] | None = None,
) -> tuple[Panel, Tensor, torch.Size]:
    """The fitted detectors, the fingerprints of the images that they saw, and one's shape."""
    model = unwrapped(model)
    stream = batches(loader, transform, device_of(model))
    if (first := next(stream, None)) is None:
        raise InputError("The training loader is empty.")
    floats = (p.dtype for p in model.parameters() if p.is_floating_point())
    probe = model_input(first[0][:4], transform).to(next(floats, torch.float32))
    extractor = Extractor(model, find_layout(model, probe, head))
    count = len(extractor.head.weight)
    if classes is not None and len(classes) != count:
        raise InputError(f"The model has {count} classes, but {len(classes)} are named.")
    panel = Panel(extractor, detectors, transform)
    if panel.needs_pixels and transform is None:
        warn("Without a transform, ODIN's eps is in the model's input units, not in pixels.")

    statistics, seen, start = panel.new_statistics(classes), [], 0
    for images, labels in chain([first], stream):
        seen.append(image_fingerprints(images))
        if not panel.needs_training_images:
            continue
        features = extractor(model_input(images, transform), panel.needs)
        statistics._update(features, _class_numbers(labels, images, count), start)
        start += len(images)
    panel.fit(statistics)
    statistics._check_accuracy()
    return panel, torch.cat(seen).cpu(), probe.shape[1:]


def _class_numbers(labels: Any, images: Tensor, count: int) -> Tensor | None:
    if labels is None:
        return None
    try:
        numbers = torch.as_tensor(labels).reshape(len(images))
    except (RuntimeError, TypeError, ValueError):
        raise InputError(
            "Labels must be one class number an image, not names or one-hot."
        ) from None
    if len(wrong := numbers[(numbers < 0) | (numbers >= count) | (numbers != numbers.long())]):
        raise InputError(f"The model has {count} classes, but an image has the label {wrong[0]}.")
    return numbers.long().to(images.device, non_blocking=images.is_cuda)
