"""A set's features, with the small copies of its images that `learn` looks at."""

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

#: How many values of a set's patches are kept, in half precision.
_KEPT_VALUES = 2**27


@dataclass(frozen=True)
class Embedded:
    """A set with all that is kept of each image. Of a loader, `images` holds thumbnails."""

    images: ImageSet
    features: Tensor
    fingerprints: Tensor
    thumbnails: Tensor
    #: One small JPEG file each.
    previews: np.ndarray
    #: For defects, a tensor each: its grid of patches, or in a large set a sample of them.
    patches: np.ndarray
    #: Each image's score in float64, once a detector has been fitted.
    scores: Tensor | None = None
    #: How unusual each patch is, once a detector has been fitted.
    maps: Tensor | None = None

    def __len__(self) -> int:
        return len(self.images)

    def subset(self, chosen: np.ndarray) -> "Embedded":
        """By a mask."""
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
            sample = _kept(features.patches, images, batch.start)
            if patches is None:  # one block, since many small ones would fragment the heap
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


def _kept(patches: Tensor, images: ImageSet, start: int) -> Tensor:
    room = _KEPT_VALUES // max(len(images), 1)
    if len(images) and patches[0].numel() <= room:
        return patches
    images.require_random_access(f"For defects, so large a set must be files, not {images.origin}.")
    rows, count = patches.flatten(1, 2), max(room // patches.shape[3:].numel(), 1)
    random = torch.Generator().manual_seed(start)
    return torch.stack([each[torch.randperm(len(each), generator=random)[:count]] for each in rows])
