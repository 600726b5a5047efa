"""Find images of the same object by comparing their pixels or features.

One rule finds both duplicates and repeated shots: such an image is far closer to another image than
to its 20th nearest neighbour. That almost never holds for images of distinct objects. Frames from a
fixed camera, or manufactured parts of one design, are all about equally close, so they are not
grouped.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from protomask.data.image_set import ImageSet

SIDE = 32
_NEIGHBOUR = 20
#: The thresholds for a close pair, as fractions of the squared distance to the 20th neighbour.
SURELY_NEAR, PERHAPS_NEAR = 0.3, 0.6
#: The lowest threshold for thumbnails, if there are too few to estimate their intrinsic dimension.
_SURELY_COPY = 0.2
#: A class with more than `_LEAF` images is searched with `_TREES` random projection trees.
_LEAF, _TREES = 1024, 4


def thumbnails(images: ImageSet, rows: Sequence[int] | None = None) -> Tensor:
    """Return uint8 thumbnails of N x 3 x 32 x 32, for all images or for the indices in `rows`."""
    small = images.items
    if rows is not None or small.shape[1:] != (SIDE, SIDE, 3):
        rows = range(len(images)) if rows is None else rows
        small = np.empty((len(rows), SIDE, SIDE, 3), np.uint8)
        for place, row in enumerate(rows):
            small[place] = images.image(row).resize((SIDE, SIDE), Image.Resampling.BOX)
    return torch.from_numpy(small).permute(0, 3, 1, 2)


def _patterns(small: Tensor) -> Tensor:
    """Convert each thumbnail to a vector that is used to find near-duplicate images.

    The thumbnail is converted to greyscale and high-pass filtered, which removes its overall
    brightness. All its flipped and 90-degree rotated versions are then added together. As a result,
    a flipped or rotated copy of an image gives the same vector as the original.
    """

    def folded(part: Tensor) -> Tensor:
        grey = part.float().mean(dim=1, keepdim=True)
        detail = grey - F.avg_pool2d(grey, 5, 1, 2, count_include_pad=False)
        detail = detail + detail.flip(2)
        detail = (detail + detail.flip(3))[:, 0, : SIDE // 2, : SIDE // 2]
        return (detail + detail.mT).flatten(1)

    return torch.cat([folded(part) for part in small.split(1024)])


def near_pairs(
    rows: Tensor, labels: np.ndarray | None = None, nearness: float = SURELY_NEAR
) -> np.ndarray:
    """Find pairs of near-duplicate images, and return their indices as an array of 2 x pairs.

    `rows` holds the images' thumbnails or feature vectors. If `labels` is given, only images of the
    same class are compared.

    Two images are near-duplicates if they are much closer to each other than to other images. The
    test is `d**2 < nearness * min(r1, r2)**2`. Here `d` is the distance between the two, and `r1`
    and `r2` are the distances from each of them to its own 20th nearest neighbour.
    """
    least, rows = (_SURELY_COPY, _patterns(rows)) if rows.ndim == 4 else (0, rows)
    labels = np.zeros(len(rows)) if labels is None else labels
    order, random = torch.tensor(labels).argsort(stable=True), torch.Generator().manual_seed(0)
    pairs = [torch.empty(2, 0, dtype=torch.int64)]
    for members in order.split(np.unique(labels, return_counts=True)[1].tolist()):
        if len(members) < 7:
            continue
        directions = F.normalize(rows[members].float())
        for _ in range(_TREES if len(members) > _LEAF else 1):
            for leaf in _leaves(directions, torch.arange(len(members)), random):
                pairs.append(members[leaf[_near_in(directions[leaf], nearness, least)]])
    return torch.cat(pairs, dim=1).numpy()


def _leaves(rows: Tensor, places: Tensor, random: torch.Generator) -> Iterator[Tensor]:
    if len(places) <= _LEAF:
        yield places
        return
    first, second = rows[places[torch.randint(len(places), (2,), generator=random)]]
    for half in places[(rows[places] @ (first - second)).argsort()].chunk(2):
        yield from _leaves(rows, half, random)


def _near_in(rows: Tensor, nearness: float, least: float) -> Tensor:
    """Find pairs of near-duplicate vectors in `rows`, and return a 2 x pairs tensor of indices.

    Two vectors are near-duplicates if their squared distance is small relative to each one's
    squared distance to its own 20th nearest neighbour. Both ratios must be below a threshold.

    Args:
        rows: The vectors, one per image.
        nearness: The highest threshold to use. A stricter one is chosen automatically for data in
            which close pairs often occur by chance.
        least: The lowest threshold to use if there are 60 vectors or fewer.
    """
    # With 60 rows or fewer, a closer neighbour than the 20th serves as the reference.
    k = min(_NEIGHBOUR, (len(rows) - 1) // 3)
    centred = rows - rows.mean(dim=0)
    distances = torch.cdist(centred, centred).square()
    nearest = distances.topk(2 * k + 1, largest=False).values
    usual = nearest[:, k]
    # In few dimensions, every row has a close neighbour by chance. This bound keeps those pairs
    # rare.
    ratio = float(usual.median() / nearest[:, -1].median().clamp(min=1e-12))
    bound = ratio ** math.log2(20 * k)
    if k < _NEIGHBOUR:  # There are too few rows to estimate the intrinsic dimension.
        bound = max(bound, least)
    limits = min(nearness, bound) * torch.minimum(usual, usual[:, None])
    return (distances < limits).nonzero().T


def equal_pairs(values: Any) -> np.ndarray:
    return np.stack([np.arange(len(values)), first_equal(values)])


def linked(count: int, *pairs: np.ndarray) -> np.ndarray:
    """Find the connected components of a graph with `count` nodes.

    Each array in `pairs` has the shape 2 x M, and lists M edges. The result gives, for each node,
    the lowest node index in its component. For example, 4 nodes with one edge from 1 to 3 give
    `[0, 1, 2, 1]`.
    """
    links = np.concatenate(pairs, axis=1)
    graph = coo_array((np.ones(links.shape[1], bool), links), shape=(count, count))
    return first_equal(connected_components(graph, directed=False)[1])


def first_equal(values: Any) -> np.ndarray:
    """Return, for each element of `values`, the index of the first element that equals it."""
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    return first[inverse]


def has_near(these: Tensor, those: Tensor, *labels: Tensor) -> np.ndarray:
    """Return a boolean mask of the images in `these` that have a near-duplicate in `those`.

    Both tensors hold thumbnails or feature vectors. To compare only images of the same class, also
    pass the labels of `these` and the labels of `those`.
    """
    rows = torch.cat([these, those])
    groups = linked(len(rows), near_pairs(rows, torch.cat(labels).numpy() if labels else None))
    return np.isin(groups[: len(these)], groups[len(these) :])
