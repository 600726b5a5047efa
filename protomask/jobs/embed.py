"""Extracting the features of images with a backbone."""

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
    """Return the model options `choice`, with DINOv2-small as the model if the user chose none.

    DINOv2-small's usual centre crop is turned off, unless the user asked for a crop.
    """
    if not choice.model:
        choice = replace(choice, model=None if choice.weights else BACKBONE)
    # A centre crop could cut off a defect at the edge of the image.
    if choice.model == BACKBONE and isinstance(choice.transform, dict | None):
        choice = replace(choice, transform={"shorter_side": None, **(choice.transform or {})})
    return choice


def with_new_head(checkpoint: Classifier, classes: tuple[str, ...]) -> tuple[nn.Module, ModelSpec]:
    """Give the checkpoint's network a new, untrained classification head for these classes.

    Return two values: the network and its updated `ModelSpec`. The head is initialised with a fixed
    seed, so it is the same in every run.
    """
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model, spec = with_classes(checkpoint, classes, None)
    return model.eval(), spec


def backbone_to_embed(setup: Setup, images: ImageSet, peek: bool = True) -> Backbone:
    """Wrap the model of `setup` in a `Backbone`, which extracts and caches image features.

    The `Backbone` caches every kind of feature that any detector could need. The model does not
    need a classification head.

    With `peek`, the first batch of `images` is read at once, to find the input shape. Pass
    `peek=False` if you will change the preprocessing afterwards.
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
        # A data loader's first batch is stored and not read again, so a batch that is read now
        # would miss any later change to the preprocessing.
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
        images: A dataset in any form that `evaluate` takes, one image, or a list of images and
            folders.
        model: A module or a checkpoint. The default is DINOv2-small, on uncropped images.
        out: An `.npz` file to write. It holds `features` and `paths`, and also `labels` and
            `classes` if the images have them.
        printer: A function that is called with each line of progress, such as `print`.
        transform: How images become the model's input: a `Transform`, a torchvision `Compose` or a
            transformers processor. For a checkpoint, it may be a dict of changes to the
            checkpoint's transform.
        arch: The architecture, for a checkpoint that holds only weights. It is `torchvision:NAME`,
            `timm:NAME` or `FILE.py:NAME`.
        entry: If the checkpoint holds several sets of weights, the name of the one to use, such as
            `state_dict_ema`.
        weights: The name of published pretrained weights to download for `arch`.
        head: The name of the model's final classification module, if it is not found automatically.
        cache: Whether to keep the features on disk, so that no image is embedded twice.
        cache_dir: The cache's folder. The default is `$PROTOMASK_CACHE` or `~/.cache/protomask`.
        tuned: Whether to run an optimised form of the model, if it gives the same outputs.
        batch_size: The number of images per batch.
        device: The device to run the model on, such as `cpu` or `cuda:1`. `auto` takes any GPU. If
            `model` is a module, it stays on its own device instead.
        workers: The number of threads that decode files.
        data_root: The folder that holds the built-in datasets, and to which they are downloaded.
        download: Whether to download a built-in dataset that is missing.
        jpeg_decoder: The JPEG decoder, `pillow` or `libjpeg9`. They give slightly different pixel
            values, and `libjpeg9` reproduces the published CIFAR results.
        skip_unreadable: Whether to leave out, and count, images that cannot be decoded.
        precision: The backbone's floating-point type: `float32`, `bfloat16` or `float16`.

    Returns:
        A float32 array of shape (images, features), in the order of the dataset.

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
