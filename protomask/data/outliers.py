"""Prepare outlier images: crops of real ones for training, and synthetic ones made on demand."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from PIL.Image import Resampling
from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import decoded, load_batch
from protomask.data.preprocessing.transform import Transform

_GRID = 8
_MADE_FROM = 200


class Noise(ImageSet):
    """A dataset of Gaussian noise images, which the HIMPLoS paper uses as OOD validation data.

    Each value of the normalised model input is drawn from N(0, 1). `items` holds one (seed, index)
    pair per image, from which the image is generated.
    """

    @classmethod
    def of(cls, count: int, seed: int) -> "Noise":
        return cls("Gaussian noise", np.stack([np.full(count, seed), np.arange(count)], axis=1))

    def load(
        self, transform: Transform, indices: Sequence[int] | np.ndarray | None = None
    ) -> Tensor:
        seeds = self.items if indices is None else self.items[np.asarray(indices, int)]
        images = [
            np.random.default_rng(seed).standard_normal(transform.shape, np.float32)
            for seed in seeds
        ]
        return torch.from_numpy(np.stack(images))


def resampled(
    images: ImageSet, transform: Transform, count: int, random: np.random.Generator
) -> Tensor:
    """Draw `count` random images from the outlier dataset `images`, and return a crop of each.

    Each crop is taken at random, and is resized to the input size of `transform`. If the dataset is
    an array whose images already have that size, they are returned uncropped.
    """
    rows, size = random.integers(len(images), size=count), np.array(transform.shape[:0:-1])
    if images.folder is None and transform.keeps(*images.items.shape[1:3]):
        return images.load(transform, rows)
    parts = []
    for row in rows:
        image = decoded(images.source(row), images.jpeg_decoder, transform.white_level)
        largest = min(image.size / size)
        extent = size * random.uniform(min(largest, 1), largest)
        corner = random.random(2) * (image.size - extent).clip(min=0)
        box = (*corner, *np.minimum(corner + extent, image.size))
        # The interpolation method is random too. If all outliers were resized in the same way, a
        # network trained on them could learn to recognise them by the resizing artefacts.
        parts.append(image.resize(tuple(size), int(random.integers(len(Resampling))), box))
    return load_batch(parts, replace(transform, shorter_side=None))


def made_sets(images: ImageSet, transform: Transform) -> dict[str, ImageSet]:
    """Make two synthetic OOD datasets from a sample of the in-distribution `images`.

    In the returned dict, "shuffled patches" holds the images cut into patches and rearranged, and
    "noise" holds images of uniform random noise.
    """
    sets = {}
    for kind, batch in made_outliers(images.spread(_MADE_FROM).load(transform)).items():
        pixels = batch.expand(-1, 3, -1, -1).permute(0, 2, 3, 1).numpy().copy()
        sets[kind] = ImageSet("made from ID images", pixels)
    return sets


def made_outliers(images: Tensor) -> dict[str, Tensor]:
    """Make two batches of synthetic OOD images from a batch of in-distribution `images`.

    In the returned dict, "shuffled patches" holds the images cut into patches and rearranged, and
    "noise" holds uniform random noise in their range of values. Both batches have the dtype and
    image size of `images`. The random seed is fixed.
    """
    random = torch.Generator().manual_seed(0)
    source = images.cpu()
    low, high = source.amin(dim=(0, 2, 3), keepdim=True), source.amax(dim=(0, 2, 3), keepdim=True)
    noise = low + torch.rand(source[::2].shape, generator=random) * (high - low)
    kinds = {"shuffled patches": _shuffled(source, random), "noise": noise.to(source.dtype)}
    return {name: made.to(images.device) for name, made in kinds.items()}


def _shuffled(images: Tensor, random: torch.Generator) -> Tensor:
    """Cut each image into an 8 x 8 grid of patches, and shuffle the patches.

    If a side is not divisible by 8, the remaining pixels at the bottom or right stay in place.
    """
    rows, columns = (min(_GRID, side) for side in images.shape[2:])
    height, width = images.shape[2] // rows, images.shape[3] // columns
    patches = images.unfold(2, height, height).unfold(3, width, width)[:, :, :rows, :columns]
    orders = torch.rand(len(images), rows * columns, generator=random).argsort(dim=1)
    mixed = torch.stack([p[:, o] for p, o in zip(patches.flatten(2, 3), orders, strict=True)])
    grid = mixed.unflatten(2, (rows, columns)).transpose(3, 4).flatten(4, 5).flatten(2, 3)
    shuffled = images.clone()
    shuffled[:, :, : rows * height, : columns * width] = grid
    return shuffled
