"""Outliers made from in-distribution images, for those who have no real ones."""

import torch
from torch import Tensor

_GRID = 8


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
