"""From pictures to a backbone's features."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from protomask.data.image_set import ImageSet
from protomask.data.scanning import open_pictures
from protomask.data.sources import Sources
from protomask.engine.backbone import Backbone, log_path
from protomask.engine.cache import cache_root
from protomask.engine.embedding import embed_set
from protomask.files import PathName, atomic, output_file
from protomask.jobs.finetune import BACKBONE
from protomask.jobs.setup import Setup
from protomask.log import log, printing
from protomask.models.backbones import TRANSFORMERS, ModelSpec
from protomask.models.hardware import pick_device
from protomask.models.loading.checkpoints import Classifier
from protomask.models.loading.overrides import with_classes


def setup_to_embed(
    images: Any, role: str | None, model: Any, cache: bool = True, **options: Any
) -> tuple[Setup, ImageSet]:
    """`embed` has the arguments. The images are opened first, since a model may be a download."""
    sources = Sources(**{key: options[key] for key in vars(Sources()) if key in options})
    pictures = open_pictures(images, sources, role)
    if not (model or options.get("weights")) or model == BACKBONE:
        model, transform = BACKBONE, options.get("transform")
        if isinstance(transform, dict | None):  # uncropped, since a flaw may lie at an edge
            options["transform"] = {"shorter_side": None, **(transform or {})}
    options["cache_dir"] = cache_root(options.get("cache_dir")) if cache else None
    return Setup(model, needs_head=False, **{"batch_size": 128, **options}), pictures


def with_new_head(checkpoint: Classifier, classes: tuple[str, ...]) -> tuple[nn.Module, ModelSpec]:
    """Always the same one, and the caller's random state stays."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model, spec = with_classes(checkpoint, classes, None)
    return model.eval().to(pick_device()), spec


def backbone_to_embed(setup: Setup, images: ImageSet) -> Backbone:
    """A checkpoint may lack a head. What is cached serves any later detector."""
    model, spec = setup.model, setup.spec
    if setup.checkpoint and spec and (spec.outputs == 0 or spec.arch == TRANSFORMERS):
        model, spec = with_new_head(setup.checkpoint, ("first", "second"))
    elif spec:
        model.to(pick_device())
    transform = setup.transform_for(images)
    return setup.new_backbone(model, transform, spec, images, all_extras=True)


def embed(
    images: Any,
    model: nn.Module | PathName | None = None,
    *,
    out: PathName | None = None,
    printer: Callable[[str], None] | None = None,
    **options: Any,
) -> np.ndarray:
    """The features that enter a model's head. Each picture's are cached.

    Args:
        images: Any set, a picture, or a list of pictures and folders.
        model: A module or a checkpoint. By default DINOv2-small, which sees the whole picture.
        out: An `.npz` file to write, with `features`, `paths`, and any `labels` and `classes`.
        printer: Takes the lines that tell how it goes, as `print` would.
        **options: `cache=False` keeps nothing on disk. Also `cache_dir`, `tuned`, `precision`,
            `transform`, `arch`, `head` and the other options of `evaluate` for models and sets.

    Returns:
        N x D, float32, in the source's order.

    Examples:
        >>> protomask.embed("pets/train", "weights.ckpt").shape
        (90, 27)
    """
    path = output_file(out, "file of features") if out else None
    setup, pictures = setup_to_embed(images, None, model, **options)
    with printing(printer):
        found = embed_set(backbone := backbone_to_embed(setup, pictures), pictures)
        log_path(backbone.extractor)
    features, pictures = found.features.numpy(), found.images
    if path:
        arrays: Any = {"paths": np.array([pictures.path(at) for at in range(len(pictures))])}
        if pictures.labels is not None:
            arrays["labels"] = pictures.labels
        if pictures.labels is not None and pictures.classes:
            arrays["classes"] = np.array(pictures.classes)
        with atomic(path) as file:
            np.savez(file, features=features, **arrays)
        log(f"Wrote {path}: {features.shape[0]:,} x {features.shape[1]:,}")
    return features
