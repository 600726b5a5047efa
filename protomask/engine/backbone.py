"""The one object that takes batches to features: from the cache, or through the model."""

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

#: Images up to this side are small. They take large batches, and their extras cost little.
_SMALL_SIDE = 64
#: The kinds of cached rows. Each holds all that the one before it does.
FINGERPRINTS, FEATURES, WITH_EXTRAS = "rows", "rows+features", "rows+features+extras"


class Backbone:
    """A model on its device, with its fast path and its cache.

    Args:
        model: The network.
        transform: How images become its input. Without one, the `images` show what it takes.
        runtime: How it runs.
        spec: Its description, if it comes from a checkpoint.
        images: A set of the images that it will be given.
        classes: Its class names, if they are known.
        head: The module that takes the features, where that cannot be found.
        fitted: The extractor of a guard on this model. Its layout and its head are kept.
        all_extras: Whether to cache all that any later detector could need.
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
        #: How many images have met the model, and how many were asked for, since `log_work`.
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
        """Open the model's cache, and find the layout that says where its features are read.

        The two go together, since a cache remembers the layout and so spares a repeated run the
        search. A guard's extractor brings its layout.
        """
        runtime = self.runtime
        reads_patches = fitted is not None and bool(fitted.layout.blocks)
        if runtime.cache_dir is None or reads_patches:  # Patches would fill the disk.
            return None, fitted.layout if fitted else find_layout(self.model, example, head)

        # These are all that the features depend on, besides the model and the image.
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
        """Return the kind of cached rows that serves detectors with these `needs`."""
        return WITH_EXTRAS if self.extractor.extras.intersection(needs) else FEATURES

    def expect(self, *sets: ImageSet | None) -> None:
        """Tell the tuned path how many images of these sets, at least, are not in the cache."""
        cached = len(self.cache.index(FEATURES)) if self.cache else 0
        total = sum(len(images) for images in sets if images)
        self.extractor.expect(max(total - cached, 0))

    def batches(
        self, images: ImageSet, kind: str | None, rank: int = 0, processes: int = 1
    ) -> Prefetcher:
        """Return one process's batches of a set, with threads that decode images ahead of time.

        An image is not decoded if the cache has its rows of that `kind`. If `kind` is None, every
        image is decoded.
        """
        cached = self.cache.index(kind) if self.cache and kind else {}

        def prepared(batch: Batch) -> Batch:
            batch = batch._replace(keys=self._keys(images, batch))
            # The batch remembers what it has decoded, so the model's later call costs nothing.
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
        """Return a batch's features and its images' fingerprints, on the detectors' device."""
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
        """Return a batch's rows. `compute` is called only on the images that are not cached."""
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
        """Return the images' cache keys. A file that has not changed is not hashed again."""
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
        if self.extractor.head.linear:  # then the logits follow from the features, under any head
            del found["logits"]
        self.extracted += len(images)
        columns = {name: column for name, column in found.items() if column is not None}
        return columns | self.fingerprints(images)

    def fingerprints(self, images: Tensor) -> Columns:
        """Hash each image's pixels, so that a file and its normalised floats match."""
        transform = self.transform
        if transform and images.is_floating_point() and images.shape[1:] == transform.shape:
            images = transform.pixels(images).round().clamp(0, 255).byte()
        return {"fingerprints": image_fingerprints(images)}


def _load(images: ImageSet, batch: Batch, rows: tuple[int, ...]) -> Tensor:
    """Decode images, and refuse a file that would be cached under its earlier content's hash."""
    pixels = batch.load(rows)
    if images.folder and batch.keys is not None:
        now: Any = images.keys(batch, rows)
        changed = (now != batch.keys[list(rows)]).nonzero()
        if len(changed):
            path = images.path(batch.start + rows[changed[0]])
            raise InputError(f"{path} has changed during the run.")
    return pixels


def log_path(extractor: Extractor) -> None:
    """Print the forms in which the model ran, if it ran at all."""
    paths = [f"{name}, as {why}" if why else name for name, why in extractor.paths_taken().items()]
    if paths:
        log(f"Path: {'; then '.join(paths)}")
