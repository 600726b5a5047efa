"""Outliers that are made, where there are no real ones: noise, and shuffled patches."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.data.image_set import ImageSet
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
    """The patches in one random order. A rim that the grid does not cover becomes zero."""
    size = tuple(max(side // _GRID, 1) for side in images.shape[2:])
    patches = F.unfold(images.float(), size, stride=size)
    order = torch.randperm(patches.shape[2], generator=random)
    return F.fold(patches[:, :, order], images.shape[2:], size, stride=size).to(images.dtype)
