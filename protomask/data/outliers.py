"""Outliers: real ones resampled for training, and made ones where there are no real ones."""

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
    """The paper's validation set: every value, as the model sees it, is N(0, 1).

    `items` holds a (seed, number) pair an image.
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
    """Random parts of random images, each shrunk by a random filter.

    Under one filter, a network would learn to know outliers by how they were resized.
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
        parts.append(image.resize(tuple(size), int(random.integers(len(Resampling))), box))
    return load_batch(parts, replace(transform, shorter_side=None))


def made_sets(images: ImageSet, transform: Transform) -> dict[str, ImageSet]:
    """By kind, OOD sets that are made from some of the `images`."""
    sets = {}
    for kind, batch in made_outliers(images.spread(_MADE_FROM).load(transform)).items():
        pixels = batch.expand(-1, 3, -1, -1).permute(0, 2, 3, 1).numpy().copy()
        sets[kind] = ImageSet("made from ID images", pixels)
    return sets


def made_outliers(images: Tensor) -> dict[str, Tensor]:
    """By kind, images like these in type and shape. The same input gives the same ones."""
    random = torch.Generator().manual_seed(0)
    source = images.cpu()
    low, high = source.amin(dim=(0, 2, 3), keepdim=True), source.amax(dim=(0, 2, 3), keepdim=True)
    noise = low + torch.rand(source[::2].shape, generator=random) * (high - low)
    kinds = {"shuffled patches": _shuffled(source, random), "noise": noise.to(source.dtype)}
    return {name: made.to(images.device) for name, made in kinds.items()}


def _shuffled(images: Tensor, random: torch.Generator) -> Tensor:
    """Each image's patches in a random order. A rim that the grid does not cover stays."""
    rows, columns = (min(_GRID, side) for side in images.shape[2:])
    height, width = images.shape[2] // rows, images.shape[3] // columns
    patches = images.unfold(2, height, height).unfold(3, width, width)[:, :, :rows, :columns]
    orders = torch.rand(len(images), rows * columns, generator=random).argsort(dim=1)
    mixed = torch.stack([p[:, o] for p, o in zip(patches.flatten(2, 3), orders, strict=True)])
    grid = mixed.unflatten(2, (rows, columns)).transpose(3, 4).flatten(4, 5).flatten(2, 3)
    shuffled = images.clone()
    shuffled[:, :, : rows * height, : columns * width] = grid
    return shuffled
