"""Turning batches of images into features, which come from the disk cache or from the model."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import PIL
import torch
from torch import Tensor, nn

from protomask.data.batching import Batch, Prefetcher
from protomask.data.fingerprints import image_fingerprints
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import required
from protomask.data.preprocessing.transform import Transform
from protomask.engine.cache import Columns, FeatureCache
from protomask.engine.model_cache import open_cache
from protomask.engine.runtime import Runtime
from protomask.errors import InputError, warn
from protomask.log import log
from protomask.models.backbones import ZERO_SHOT, ModelSpec
from protomask.models.extraction.features import EXTRAS, Extractor, Features, unchanged
from protomask.models.extraction.layout import Layout, find_layout
from protomask.models.fast.tuned import TunedExtractor
from protomask.models.hardware import device_of, has_bfloat16, moved
from protomask.models.passes import probe_images

#: Images of up to this many pixels per side count as small. They get a larger default batch size,
#: and their optional features are always cached, because those cost little.
_SMALL_SIDE = 64
#: The kinds of cache entry: image hashes only, also the features, and also the optional features
#: such as peaks and moments. Each kind includes the one before it.
FINGERPRINTS, FEATURES, WITH_EXTRAS = "rows", "rows+features", "rows+features+extras"


class Backbone:
    """A wrapper that runs a model on batches of images to extract their features.

    It caches the features on disk, and can optimise the model for faster inference.

    Args:
        model: The network, which is already on its device.
        transform: The preprocessing of the images. If it is None, images are passed to the model
            without preprocessing.
        runtime: The options for running the model, such as the precision and the cache folder.
        spec: The model's description, if it comes from a checkpoint.
        images: An example dataset, from which the model's input shape is read.
        classes: The model's class names, if they are known.
        head: The name of the model's final classification module. By default, that module is found
            automatically.
        fitted: The feature extractor that existing detectors were fitted with. Pass it to read
            features from the same layers as during that fit.
        all_extras: Whether to compute and cache optional features, such as each channel's maximum
            activation, even if no detector needs them yet. A later run may need them.
    """

    def __init__(
        self,
        model: nn.Module,
        transform: Transform | None,
        runtime: Runtime,
        *,
        spec: ModelSpec | None = None,
        images: ImageSet | None = None,
        classes: tuple[str, ...] | None = None,
        head: str | None = None,
        fitted: Extractor | None = None,
        all_extras: bool = False,
    ) -> None:
        self.model, self.transform, self.runtime, self.spec = model, transform, runtime, spec
        device = device_of(model)
        if runtime.precision == "bfloat16" and not has_bfloat16(device.type):
            warn(f"This {device.type} device only emulates bfloat16, which is slower than float32.")
        #: The number of images that went through the model, and the number whose features were
        #: requested, since the last call of `log_work`.
        self.extracted = self.served = 0

        is_small = transform is not None and max(transform.shape) <= _SMALL_SIDE
        wanted_batch_size = runtime.batch_size or (1024 if is_small else 256)
        example = images.example(transform, wanted_batch_size) if images else None
        if example is None:
            example = probe_images(required(transform).shape, 4)
        self.input_shape = tuple(example.shape[1:])
        self.all_extras = all_extras or max(self.input_shape) <= _SMALL_SIDE

        self.cache, layout = self._cache_and_layout(example, head, fitted)
        plain = fitted or Extractor(model, layout)
        self.extractor = plain
        if runtime.tuned:
            dtype = getattr(torch, runtime.precision)
            self.extractor = TunedExtractor(model, layout, dtype, plain.head, self.cache)
        self.batch_size = self.extractor.batch_size(wanted_batch_size, self.input_shape)

        self.classes, self.num_classes = classes, len(self.extractor.head.weight)
        if classes is not None and len(classes) != self.num_classes:
            raise InputError(
                f"The model has {self.num_classes} classes, but {len(classes)} are named."
            )

    def _cache_and_layout(
        self, example: Tensor, head: str | None, fitted: Extractor | None
    ) -> tuple[FeatureCache | None, Layout]:
        """Open the model's feature cache, and find the layers to read features from.

        Return two values: the cache (None if caching is off), and a `Layout` that names those
        layers.

        If an existing feature extractor is passed as `fitted`, its layout is reused. Otherwise, the
        model is inspected, and the layout is cached for later runs.
        """
        runtime = self.runtime
        reads_patches = fitted is not None and bool(fitted.layout.blocks)
        # Patch features are never cached, because they would fill the disk.
        if runtime.cache_dir is None or reads_patches:
            return None, fitted.layout if fitted else find_layout(self.model, example, head)

        # Besides the model and the image, these are the only things that affect the features.
        device_type = device_of(self.model).type
        conditions = [
            repr(self.transform),
            PIL.__version__,
            runtime.precision,
            runtime.tuned,
            device_type,
        ]
        head_or_layout = fitted.layout if fitted else head
        return open_cache(
            runtime.cache_dir, self.model, example, head_or_layout, self.spec, conditions
        )

    @property
    def is_zero_shot(self) -> bool:
        return self.spec is not None and self.spec.arch == ZERO_SHOT

    def kind_for(self, needs: Collection[str]) -> str:
        """Choose which type of feature cache entry to read, given the inputs that detectors need.

        Return `WITH_EXTRAS` if `needs` names an optional feature that the model can provide, such
        as "peaks" (each channel's maximum activation). Otherwise return `FEATURES`, the entry with
        just the pooled features and the logits.
        """
        return WITH_EXTRAS if self.extractor.extras.intersection(needs) else FEATURES

    def expect(self, *sets: ImageSet | None) -> None:
        """Tell the feature extractor how many images of these datasets it will have to process.

        The extractor uses the number to decide whether optimising the model for speed is worth the
        setup time. Images whose features may already be cached are not counted.
        """
        cached = len(self.cache.index(FEATURES)) if self.cache else 0
        total = sum(len(images) for images in sets if images)
        # This is a lower bound, because the cache may hold images from other datasets.
        self.extractor.expect(max(total - cached, 0))

    def batches(
        self, images: ImageSet, kind: str | None, rank: int = 0, processes: int = 1
    ) -> Prefetcher:
        """Return an iterable over a dataset's batches, which decodes images in background threads.

        Args:
            images: The dataset.
            kind: The type of cache entry that the caller will read, such as `FEATURES`. An image
                that has such an entry is not decoded. Pass None to decode every image.
            rank: The number of this process in a distributed run. It gets only its own batches.
            processes: The number of processes that share the batches.
        """
        cached = self.cache.index(kind) if self.cache and kind else {}

        def prepared(batch: Batch) -> Batch:
            batch = batch._replace(keys=self._keys(images, batch))
            # The batch keeps what it has decoded, so the images are ready when the model needs
            # them.
            batch = batch._replace(load=functools.cache(functools.partial(_load, images, batch)))
            keys = [None] * batch.size if batch.keys is None else batch.keys.tolist()
            uncached_rows = tuple(row for row, key in enumerate(keys) if key not in cached)
            if uncached_rows:
                batch.load(uncached_rows)
            return batch

        batches = images.batches(self.transform, self.batch_size, rank, processes)
        threads = images.threads(self.runtime.workers, device_of(self.model))
        return Prefetcher(prepared, batches, threads)

    def features(self, batch: Batch, kind: str = FEATURES) -> tuple[Features, Tensor]:
        """Return two values for a batch: its features, and a 64-bit hash of each image.

        Both are on the same device as the detectors.
        """
        head = self.extractor.head
        new_kind = WITH_EXTRAS if self.all_extras and self.cache else kind
        rows = self.rows(batch, kind, functools.partial(self._extract, new_kind), new_kind)
        rows = {name: moved(column, head.weight.device) for name, column in rows.items()}
        logits = head(rows["pooled"]) if head.linear else rows["logits"]
        self.served += batch.size
        return Features(rows["pooled"], logits, *map(rows.get, EXTRAS)), rows["fingerprints"]

    def rows(
        self, batch: Batch, kind: str, compute: Callable[[Tensor], Columns], new_kind: str = ""
    ) -> Columns:
        """Return per-image results, such as features, for a batch. Compute only the uncached ones.

        Args:
            batch: The images.
            kind: The type of cache entry to look up, such as `FEATURES`.
            compute: A function that takes the uncached images, and returns a dict of tensors with
                one row per image.
            new_kind: The type of cache entry in which to store the output of `compute`. It defaults
                to `kind`. It differs if `compute` also returns extra features for later runs.
        """
        if self.cache is None or batch.keys is None:
            return compute(batch.images())
        return self.cache.rows(
            batch.keys, kind, lambda missing: compute(batch.load(missing)), new_kind or kind
        )

    def log_work(self) -> None:
        if self.served:
            cached = self.served - self.extracted
            log(f"Features: {self.extracted:,} extracted, {cached:,} from the cache")
        if self.extracted:
            log_path(self.extractor)
        self.extracted = self.served = 0

    def _keys(self, images: ImageSet, batch: Batch) -> Tensor | None:
        """Return the cache key of each image in the batch, which is a hash of the image's content.

        Return None if the cache cannot be used for this batch. The hashes are themselves cached, so
        that an unchanged file need not be hashed again.
        """
        if self.cache is None or batch.size == 0:
            return None
        stamp = images.stamp(batch)
        if stamp and (known := self.cache.load(f"stamps/{stamp}")):
            return known["keys"]
        keys = images.keys(batch)
        if stamp and keys is not None and stamp == images.stamp(batch):
            self.cache.save(f"stamps/{stamp}", {"keys": keys})
        return keys

    @torch.no_grad()
    def _extract(self, kind: str, images: Tensor) -> Columns:
        images = moved(images, device_of(self.model))
        extras = self.extractor.extras if kind == WITH_EXTRAS else ()
        prepare = self.transform.normalize if self.transform else unchanged
        found = self.extractor(images, extras, prepare)._asdict()
        # A linear head's logits are recomputed from the features, so the cache serves any such
        # head.
        if self.extractor.head.linear:
            del found["logits"]
        self.extracted += len(images)
        columns = {name: column for name, column in found.items() if column is not None}
        return columns | self.fingerprints(images)

    def fingerprints(self, images: Tensor) -> Columns:
        """Return a 64-bit hash of each image's pixels, under the key `fingerprints`.

        Normalised float images are first converted back to uint8 pixels. An image thus has the same
        hash whether it was given as a file or as a normalised tensor.
        """
        transform = self.transform
        if transform and images.is_floating_point() and images.shape[1:] == transform.shape:
            images = transform.pixels(images).round().clamp(0, 255).byte()
        return {"fingerprints": image_fingerprints(images)}


def _load(images: ImageSet, batch: Batch, rows: tuple[int, ...]) -> Tensor:
    """Decode the images at the positions `rows` of a batch, and return their pixels.

    Raise an error if one of their files has been modified since the batch was created.
    """
    pixels = batch.load(rows)
    # A file's hash is its cache key. If the file has changed since it was hashed, the new image's
    # features would be cached under the old image's key.
    if images.folder and batch.keys is not None:
        now: Any = images.keys(batch, rows)
        changed = (now != batch.keys[list(rows)]).nonzero()
        if len(changed):
            path = images.path(batch.start + rows[changed[0]])
            raise InputError(f"{path} has changed during the run.")
    return pixels


def log_path(extractor: Extractor) -> None:
    """Log whether inference used the original model or an optimised copy of it, and why."""
    paths = [
        f"{name}, because {why}" if why else name for name, why in extractor.paths_taken().items()
    ]
    if paths:
        log(f"Inference path: {'; then '.join(paths)}")
