"""From images to a backbone's features."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from protomask.data.image_set import ImageSet
from protomask.data.scanning import open_images
from protomask.data.sources import Sources
from protomask.engine.backbone import Backbone, log_path
from protomask.engine.cache import cache_root
from protomask.engine.embedding import embed_set
from protomask.files import PathName, atomic, output_file
from protomask.jobs.finetune import BACKBONE
from protomask.jobs.setup import Setup
from protomask.log import log, printing
from protomask.models.backbones import TRANSFORMERS, ModelSpec
from protomask.models.hardware import device_of, devices_text
from protomask.models.loading.overrides import with_classes


def or_default_backbone(model: Any, weights: str | None, transform: Any) -> tuple[Any, Any]:
    """And the transform. The default backbone sees images uncropped: a flaw may lie at an edge."""
    model = model or (None if weights else BACKBONE)
    if model == BACKBONE and isinstance(transform, dict | None):
        transform = {"shorter_side": None, **(transform or {})}
    return model, transform


def with_new_head(setup: Setup, classes: tuple[str, ...]) -> tuple[nn.Module, ModelSpec]:
    """Always the same one, and the caller's random state stays."""
    assert setup.checkpoint is not None
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model, spec = with_classes(setup.checkpoint, classes, None)
    return model.eval().to(setup.device), spec


def backbone_to_embed(setup: Setup, images: ImageSet, peek: bool = True) -> Backbone:
    """A checkpoint may lack a head. What is cached serves any later detector.

    To `peek` at a loader fixes the transform of its first batch.
    """
    model, spec = setup.model, setup.spec
    if setup.checkpoint and spec and (spec.outputs == 0 or spec.arch == TRANSFORMERS):
        model, spec = with_new_head(setup, ("first", "second"))
    elif spec:
        model.to(setup.device)
    log(f"Device: {devices_text(device_of(model))}")
    transform = setup.transform_for(images)
    return setup.new_backbone(model, transform, spec, images if peek else None, all_extras=True)


def embed(
    images: Any,
    model: nn.Module | PathName | None = None,
    *,
    out: PathName | None = None,
    printer: Callable[[str], None] | None = None,
    transform: Any = None,
    arch: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    head: str | None = None,
    cache: bool = True,
    cache_dir: PathName | None = None,
    tuned: bool = True,
    batch_size: int = 128,
    device: str = "auto",
    workers: int | None = None,
    data_root: PathName = "data",
    download: bool = True,
    jpeg_decoder: str = "pillow",
    skip_unreadable: bool = False,
    precision: str = "float32",
) -> np.ndarray:
    """The features that enter a model's head. Each image's are cached.

    Args:
        images: Any set, an image, or a list of images and folders.
        model: A module or a checkpoint. By default DINOv2-small, which sees the whole image.
        out: An `.npz` file to write, with `features`, `paths`, and any `labels` and `classes`.
        printer: Takes the lines that tell how it goes, as `print` would.
        transform: As in `evaluate`, like those that follow it.
        device: Of a checkpoint: `cpu`, `cuda:1` and so on. By default the GPU, if there is one.
        cache: Keep the features on disk, by default in `~/.cache/protomask`.

    Returns:
        N x D, float32, in the source's order.

    Examples:
        >>> protomask.embed("pets/train", "weights.ckpt").shape
        (90, 27)
    """
    path = output_file(out, "file of features") if out else None
    image_set = open_images(images, Sources(data_root, download, jpeg_decoder, skip_unreadable))
    model, transform = or_default_backbone(model, weights, transform)
    setup = Setup(
        model,
        transform=transform,
        arch=arch,
        entry=entry,
        weights=weights,
        head=head,
        cache_dir=cache_root(cache_dir) if cache else None,
        tuned=tuned,
        batch_size=batch_size,
        workers=workers,
        needs_head=False,
        device=device,
        precision=precision,
    )
    with printing(printer):
        found = embed_set(backbone := backbone_to_embed(setup, image_set), image_set)
        log_path(backbone.extractor)
    features, image_set = found.features.numpy(), found.images
    if path:
        arrays: Any = {"paths": np.array([image_set.path(at) for at in range(len(image_set))])}
        if image_set.labels is not None:
            arrays["labels"] = image_set.labels
        if image_set.labels is not None and image_set.classes:
            arrays["classes"] = np.array(image_set.classes)
        with atomic(path) as file:
            np.savez(file, features=features, **arrays)
        log(f"Wrote {path}: {features.shape[0]:,} x {features.shape[1]:,}")
    return features
