"""From images to a backbone's features."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from protomask.data.image_set import ImageSet
from protomask.data.scanning import open_images
from protomask.data.sources import Sources
from protomask.engine.backbone import Backbone, log_path
from protomask.engine.cache import cache_root
from protomask.engine.embedding import Embedded, embed_set
from protomask.engine.runtime import Runtime
from protomask.files import PathName, atomic, output_file
from protomask.jobs.choices import DataChoice, ModelChoice
from protomask.jobs.finetune import BACKBONE
from protomask.jobs.setup import Setup
from protomask.log import log, printing
from protomask.models import hardware
from protomask.models.backbones import TRANSFORMERS, ModelSpec
from protomask.models.hardware import device_of, devices_text
from protomask.models.loading.checkpoints import Classifier
from protomask.models.loading.overrides import with_classes


def or_default_backbone(choice: ModelChoice) -> ModelChoice:
    """Fill in the default backbone, if no model is named.

    That backbone sees each image uncropped, since a flaw may lie at an edge.
    """
    if not choice.model:
        choice = replace(choice, model=None if choice.weights else BACKBONE)
    if choice.model == BACKBONE and isinstance(choice.transform, dict | None):
        choice = replace(choice, transform={"shorter_side": None, **(choice.transform or {})})
    return choice


def with_new_head(checkpoint: Classifier, classes: tuple[str, ...]) -> tuple[nn.Module, ModelSpec]:
    """Return the network with a head for these classes. The head is the same in every run."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model, spec = with_classes(checkpoint, classes, None)
    return model.eval(), spec


def backbone_to_embed(setup: Setup, images: ImageSet, peek: bool = True) -> Backbone:
    """Start a backbone whose cached features serve any later detector. It may lack a head.

    With `peek`, a loader's first batch is read, which fixes the transform for that batch.
    """
    model, spec = setup.model, setup.spec
    if setup.checkpoint and spec and (spec.outputs == 0 or spec.arch == TRANSFORMERS):
        model, spec = with_new_head(setup.checkpoint, ("first", "second"))
    if setup.checkpoint:
        model.to(setup.device)
    log(f"Device: {devices_text(device_of(model))}")
    return Backbone(
        model,
        setup.transform_for(images),
        setup.runtime,
        spec=spec,
        images=images if peek else None,
        head=setup.choice.head,
        all_extras=True,
    )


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
    """Return the features that enter a model's head, with one row for each image.

    Args:
        images: Any set, an image, or a list of images and folders.
        model: A module or a checkpoint. By default DINOv2-small, which sees the whole image.
        out: An `.npz` file to write, with `features`, `paths`, and any `labels` and `classes`.
        printer: Takes the lines that tell how it goes, as `print` would.
        transform: How images become the model's input: a `Transform`, a torchvision `Compose` or a
            transformers processor. For a checkpoint, it may be a dict of changes to its own.
        arch: The architecture of bare weights: `torchvision:NAME`, `timm:NAME` or `FILE.py:NAME`.
        entry: Which weights to take from a checkpoint that has several.
        weights: The name of published weights of `arch`, which are then fetched.
        head: The module that takes the features, where it cannot be found.
        cache: Whether to keep the features on disk, so that no image is embedded twice.
        cache_dir: The folder for them. The default is `$PROTOMASK_CACHE` or `~/.cache/protomask`.
        tuned: Whether to run a faster form of the model, once it has given the same answer.
        batch_size: The number of images in one pass.
        device: Where a checkpoint runs, such as `cpu` or `cuda:1`. `auto` takes any GPU.
        workers: The number of threads that decode files.
        data_root: The folder in which catalogue sets lie, or to which they are downloaded.
        download: Whether to fetch a catalogue set that is missing.
        jpeg_decoder: `pillow`, or `libjpeg9` for the pixels behind the published CIFAR figures.
        skip_unreadable: Whether to leave out, and count, images that cannot be decoded.
        precision: The backbone's floating-point type: `float32`, `bfloat16` or `float16`.

    Returns:
        N x D, float32, in the source's order.

    Examples:
        >>> protomask.embed("pets/train", "weights.ckpt").shape
        (90, 27)
    """
    path = output_file(out, "file of features") if out else None
    sources = Sources(data_root, download, jpeg_decoder, skip_unreadable)
    image_set = open_images(images, sources)
    runtime = Runtime(
        device=hardware.pick_device(device),
        precision=precision,
        tuned=tuned,
        batch_size=batch_size,
        workers=workers,
        cache_dir=cache_root(cache_dir) if cache else None,
    )
    choice = or_default_backbone(ModelChoice(model, arch, entry, weights, transform, head=head))
    setup = Setup(choice, DataChoice(sources), runtime, needs_head=False)

    with printing(printer):
        backbone = backbone_to_embed(setup, image_set)
        embedded = embed_set(backbone, image_set)
        log_path(backbone.extractor)
    if path:
        _write_features(path, embedded)
    return embedded.features.numpy()


def _write_features(path: Path, embedded: Embedded) -> None:
    images, features = embedded.images, embedded.features.numpy()
    arrays: Any = {"paths": np.array([images.path(index) for index in range(len(images))])}
    if images.labels is not None:
        arrays["labels"] = images.labels
        if images.classes:
            arrays["classes"] = np.array(images.classes)
    with atomic(path) as file:
        np.savez(file, features=features, **arrays)
    log(f"Wrote {path}: {features.shape[0]:,} x {features.shape[1]:,}")
