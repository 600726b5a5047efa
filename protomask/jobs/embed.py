"""From pictures to a backbone's features."""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.pipelines import as_transform
from protomask.data.scanning import open_pictures, paths_in
from protomask.data.sources import Sources
from protomask.engine.backbone import Backbone, log_path
from protomask.engine.cache import cache_root
from protomask.engine.embedding import Embedded, embed_set
from protomask.files import PathName, atomic, output_file
from protomask.jobs.finetune import BACKBONE
from protomask.log import log, printing
from protomask.models import hardware
from protomask.models.backbones import TRANSFORMERS, ModelSpec
from protomask.models.loading.checkpoints import Classifier
from protomask.models.loading.overrides import open_classifier, with_classes
from protomask.models.passes import unwrapped

#: The default backbone sees the whole picture, since a flaw may lie at its edge.
_UNCROPPED = {"shorter_side": None}


class Embedder:
    """A backbone, ready to embed any sets. `embed` has the arguments."""

    def __init__(
        self,
        model: nn.Module | PathName | None = None,
        *,
        arch: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        head: str | None = None,
        transform: Any = None,
        cache: bool = True,
        cache_dir: PathName | None = None,
        tuned: bool = True,
        precision: str = "float32",
        data_root: PathName = "data",
        download: bool = True,
        jpeg_decoder: str = "pillow",
        skip_unreadable: bool = False,
        batch_size: int = 128,
        workers: int | None = None,
    ) -> None:
        self.sources = Sources(
            Path(data_root).expanduser(), download, jpeg_decoder, skip_unreadable
        )
        self.new_backbone = partial(
            Backbone,
            head=head,
            tuned=tuned,
            precision=precision,
            cache_dir=cache_root(cache_dir) if cache else None,
            batch_size=batch_size,
            workers=workers,
            all_extras=True,
        )
        if not (model or weights) or model == BACKBONE:
            model = BACKBONE
            if isinstance(transform, dict | None):
                transform = _UNCROPPED | (transform or {})
        self._model: Any = model
        self._transform = transform
        self._open = partial(open_classifier, arch=arch, weights=weights, entry=entry)
        self.backbone: Backbone | None = None

    def __call__(self, images: ImageSet) -> Embedded:
        self.backbone = self.backbone or self._start(images)
        return embed_set(self.backbone, images)

    @cached_property
    def checkpoint(self) -> Classifier:
        return self._open(self._model, transform=self._transform, needs_head=False)

    def with_classes(self, classes: tuple[str, ...]) -> tuple[nn.Module, ModelSpec]:
        """The backbone under a new head."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            model, spec = with_classes(self.checkpoint, classes, None)
        return model.eval().to(hardware.pick_device()), spec

    def paths_taken(self) -> dict[str, str]:
        """The forms in which the model has run. They are logged too."""
        assert self.backbone is not None
        log_path(self.backbone.extractor)
        return self.backbone.extractor.paths_taken()

    def _start(self, images: ImageSet) -> Backbone:
        if isinstance(self._model, nn.Module):
            transform = as_transform(self._transform, images.native_size)
            return self.new_backbone(unwrapped(self._model), transform, None, images)
        model, spec = self.checkpoint.model, self.checkpoint.spec
        if spec.outputs == 0 or spec.arch == TRANSFORMERS:  # it may have no head
            model, spec = self.with_classes(("first", "second"))
        model.to(hardware.pick_device())
        return self.new_backbone(model, spec.transform, spec, images)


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
    path = output_file(out, inputs=paths_in(images)) if out else None
    embedder = Embedder(model, **options)
    with printing(printer):
        found = embedder(open_pictures(images, embedder.sources))
        embedder.paths_taken()
    features, pictures = found.features.numpy(), found.images
    if path:
        arrays = {"paths": np.array([pictures.path(at) for at in range(len(pictures))])}
        if pictures.labels is not None:
            arrays["labels"] = pictures.labels
        if pictures.labels is not None and pictures.classes:
            arrays["classes"] = np.array(pictures.classes)
        with atomic(path) as file:
            np.savez(file, allow_pickle=False, features=features, **arrays)
        log(f"Wrote {path}: {features.shape[0]:,} x {features.shape[1]:,}")
    return features
