"""Extracting a dataset's features for `learn`, together with small copies of its images."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.data.fingerprints import bytes_tensor
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import as_pixels, preview
from protomask.data.splits import likeness
from protomask.engine.backbone import Backbone
from protomask.engine.cache import Columns
from protomask.engine.loops import with_progress
from protomask.errors import InputError
from protomask.log import log

#: The maximum number of patch feature values that are kept per dataset, in half precision.
_KEPT_VALUES = 2**27


@dataclass(frozen=True)
class Embedded:
    """A dataset together with each image's features, pixel hash, thumbnail and JPEG preview."""

    #: The dataset. If the user gave a data loader, this is a dataset of its images' thumbnails,
    #: because a loader may not give the same images when it is read again.
    images: ImageSet
    features: Tensor
    fingerprints: Tensor
    thumbnails: Tensor
    #: The bytes of a small JPEG file for each image.
    previews: np.ndarray
    #: For defect detection, a tensor of patch features for each image. It holds the whole grid of
    #: patches or, in a large dataset, a random sample of them.
    patches: np.ndarray
    #: Each image's score in float64, once a detector has been fitted.
    scores: Tensor | None = None
    #: Each image's anomaly map, once a patch detector has been fitted.
    maps: Tensor | None = None

    def __len__(self) -> int:
        return len(self.images)

    def subset(self, chosen: np.ndarray) -> "Embedded":
        """Return a new `Embedded` that holds only the images where the mask `chosen` is True.

        Scores and anomaly maps are not copied to it.
        """
        rows = np.flatnonzero(chosen)
        tensors = self.features[rows], self.fingerprints[rows], self.thumbnails[rows]
        return Embedded(self.images.subset(rows), *tensors, self.previews[rows], self.patches[rows])


def embed_set(backbone: Backbone, images: ImageSet) -> Embedded:
    def small_copies(batch: Tensor) -> Columns:
        pixels = as_pixels(batch, backbone.transform).cpu()
        small = [F.adaptive_avg_pool2d(image.float(), likeness.SIDE) for image in pixels]
        files = [bytes_tensor(preview(image)) for image in pixels]
        return {
            "thumbnails": torch.stack(small).round().byte(),
            "previews": torch.nn.utils.rnn.pad_sequence(files, batch_first=True),
        }

    backbone.expect(images)
    parts, previews, before = [], list[bytes](), backbone.extracted
    kind, patches = backbone.kind_for(["patches"]), None
    for batch in with_progress(backbone.batches(images, kind), f"Embedding {images.origin}"):
        features, fingerprints = backbone.features(batch, kind)
        if features.patches is not None:
            sample = _patches_to_keep(features.patches, images, batch.start)
            # One tensor is allocated for all images, because many small ones would fragment the
            # heap.
            if patches is None:
                patches = torch.empty(len(images), *sample.shape[1:], dtype=torch.half)
            patches[batch.start :][: batch.size] = sample
        small = backbone.rows(batch, "previews", small_copies)
        parts.append((features.pooled, fingerprints, small["thumbnails"], batch.all_labels()))
        previews += [file.numpy().tobytes().rstrip(b"\0") for file in small["previews"]]
    if not parts:
        raise InputError(f"The set of images, {images.origin}, is empty.")
    pooled, fingerprints, thumbnails, labels = (
        torch.cat(column).cpu() for column in zip(*parts, strict=True)
    )
    if not pooled.isfinite().all():
        raise InputError("The features of an image are NaN or infinite. Check it, and the weights.")
    new = backbone.extracted - before
    log(f"{images.origin}: {new:,} embedded, {len(pooled) - new:,} from the cache")
    images = images.with_thumbnails(thumbnails, labels.numpy())
    files = np.fromiter(previews, object)
    kept = np.fromiter([None] * len(files) if patches is None else patches, object, len(files))
    return Embedded(images, pooled, fingerprints, thumbnails, files, kept)


def _patches_to_keep(patches: Tensor, images: ImageSet, start: int) -> Tensor:
    """Choose which of a batch's patch features to keep in memory, and return them.

    If the patches of the whole dataset fit within a fixed memory budget, all are kept. Otherwise, a
    random sample of each image's patches is kept.
    """
    room = _KEPT_VALUES // max(len(images), 1)
    if len(images) and patches[0].numel() <= room:
        return patches
    images.require_random_access(
        f"For defects, a dataset this large must be image files, not {images.origin}."
    )
    rows, count = patches.flatten(1, 2), max(room // patches.shape[3:].numel(), 1)
    random = torch.Generator().manual_seed(start)
    return torch.stack([each[torch.randperm(len(each), generator=random)[:count]] for each in rows])
