"""Copies and siblings, as the pictures themselves show them.

Siblings are several shots of one object. Each lies far nearer to another than to its twentieth
neighbour, which distinct objects almost never do.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from protomask.data.fingerprints import image_fingerprints
from protomask.data.image_set import ImageSet

SIDE = 32
#: Past this many pictures, comparing all pairs takes too long.
ALL_PAIRS = 60_000
#: In grey levels, what saving a picture again does to a coarse thumbnail. A flaw does more.
_USUAL_CHANGE, _MOST_CHANGE = 2, 7
_NEIGHBOUR = 20
#: Shares of the distance to that neighbour. Under the first, 1 % of distinct photographs lie.
_SURELY_SIBLING, _PERHAPS_SIBLING = 0.3, 0.6
_BLOCK = 128


def thumbnails(images: ImageSet, rows: Sequence[int] | None = None) -> Tensor:
    """uint8, N x 3 x SIDE x SIDE, of all images or of those `rows`."""
    small = images.items
    if rows is not None or small.shape[1:] != (SIDE, SIDE, 3):
        rows = range(len(images)) if rows is None else rows
        small = np.empty((len(rows), SIDE, SIDE, 3), np.uint8)
        for place, row in enumerate(rows):
            small[place] = images.picture(row).resize((SIDE, SIDE), Image.Resampling.BOX)
    return torch.from_numpy(small).permute(0, 3, 1, 2)


def copy_groups(small: Tensor, labels: np.ndarray) -> np.ndarray:
    """For each thumbnail, the first of those that are the same picture.

    Where much of a class looks the same, that is a fixed camera, and only equal pixels count.
    """
    identical = first_equal(image_fingerprints(small).numpy())
    if len(small) > ALL_PAIRS:
        return identical
    rows = torch.cat(
        [F.adaptive_avg_pool2d(part - 128.0, 12) for part in small.split(1024)]
    ).flatten(1)

    def are_copies(block: slice) -> Tensor:
        distances = torch.cdist(rows[block], rows)
        nearest = distances.topk(min(10, len(rows)), largest=False).indices
        change = (rows[block, None] - rows[nearest]).abs()
        is_same = (change.square().mean(dim=2) <= _USUAL_CHANGE**2) & (
            change.amax(dim=2) <= _MOST_CHANGE
        )
        return torch.zeros_like(distances, dtype=torch.bool).scatter(1, nearest, is_same)

    groups = linked(len(rows), are_copies)
    pairs = first_equal(groups * (labels.max() + 1) + labels)
    sizes = np.bincount(pairs)
    is_scene = (sizes[pairs] > 4) & (sizes[pairs] > np.bincount(labels)[labels] / 3)
    return np.where(np.isin(groups, groups[is_scene]), identical, groups)


def similar_groups(small: Tensor) -> np.ndarray:
    """For each thumbnail, the first of those that may show its object."""
    rows = _detail(small)
    rows = F.normalize(rows - rows.mean(dim=0))

    def are_near(block: slice) -> Tensor:
        distances = 1 - rows[block] @ rows.T
        usual = distances.kthvalue(min(_NEIGHBOUR, len(rows) // 2 + 1), keepdim=True).values
        return distances < _PERHAPS_SIBLING * usual

    return linked(len(rows), are_near)


def linked(count: int, are_near: Callable[[slice], Tensor]) -> np.ndarray:
    """For each of `count` items, the first that a chain of near ones leads to. Memory is linear."""
    groups = np.arange(count)
    for start in range(0, count, _BLOCK):
        these, those = are_near(slice(start, start + _BLOCK)).nonzero().T.numpy()
        links = groups[start + these], groups[those]
        graph = coo_array((np.ones(len(these), bool), links), shape=(count, count))
        groups = connected_components(graph, directed=False)[1][groups]
    return first_equal(groups)


def first_equal(values: np.ndarray) -> np.ndarray:
    """For each value, the place where it first stands."""
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    return first[inverse]


def siblings_by_pixels(held_out: Tensor, train: Tensor) -> Tensor:
    """Which held-out thumbnails have a copy or a sibling among the training ones, mirrored too."""
    parts = train.split(1024)  # as floats, all of them would take many times the set's memory
    centre = torch.stack([_detail(part).sum(dim=0) for part in parts]).sum(dim=0) / len(train)
    found = torch.isin(image_fingerprints(held_out), image_fingerprints(train))
    for view in (held_out, held_out.flip(3), held_out.flip(2)):
        rows, distances = F.normalize(_detail(view) - centre), torch.empty(len(view), len(train))
        for part, block in zip(parts, distances.split(1024, dim=1), strict=True):
            block.copy_(1 - rows @ F.normalize(_detail(part) - centre).T)
        nearest, places = distances.topk(min(_NEIGHBOUR, len(train) // 2 + 1), largest=False)
        # Under a fixed camera, two parts with a flaw in the same place are no siblings.
        change = (view.float() - train[places[:, -1]]).abs().flatten(1).median(dim=1).values
        found |= (nearest[:, 0] < _SURELY_SIBLING * nearest[:, -1]) & (change > 8)
    return found


def siblings_by_features(held_out: Tensor, train: Tensor) -> Tensor:
    """The same from a backbone's features of one class, which also show crops and other views."""
    if len(train) < 2 * _NEIGHBOUR:
        return torch.zeros(len(held_out), dtype=torch.bool)
    distances = 1 - F.normalize(held_out.double()) @ F.normalize(train.double()).T
    nearest = distances.topk(2 * _NEIGHBOUR, largest=False).values
    usual = nearest[:, _NEIGHBOUR - 1]
    has_many_dimensions = usual > 0.8 * nearest[:, -1]  # along few, any neighbour is very near
    return (nearest[:, 0] < _SURELY_SIBLING * usual) & has_many_dimensions


def _detail(small: Tensor) -> Tensor:
    """The fine pattern, which another exposure leaves as it is."""
    grey = torch.cat([part.float().mean(dim=1, keepdim=True) for part in small.split(1024)])
    detail = grey - F.avg_pool2d(grey, 5, 1, 2, count_include_pad=False)
    return F.normalize((detail.sign() * detail.abs().sqrt()).flatten(1))
