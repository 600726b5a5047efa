"""Groups of images that show one object, as the images themselves tell.

One rule finds copies and further shots alike: such an image lies far nearer to another than to its
twentieth neighbour, which images of distinct objects almost never do. Frames of a fixed camera and
parts of one design are all equally near, so they stay apart.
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
#: Shares of the squared distance to that neighbour.
SURELY_NEAR, PERHAPS_NEAR = 0.3, 0.6
#: The share for thumbnails, where they are too few to tell how many dimensions they vary in.
_SURELY_COPY = 0.2
#: More rows than a leaf holds are searched in so many random projection trees.
_LEAF, _TREES = 1024, 4


def thumbnails(images: ImageSet, rows: Sequence[int] | None = None) -> Tensor:
    """uint8, N x 3 x SIDE x SIDE, of all images or of those `rows`."""
    small = images.items
    if rows is not None or small.shape[1:] != (SIDE, SIDE, 3):
        rows = range(len(images)) if rows is None else rows
        small = np.empty((len(rows), SIDE, SIDE, 3), np.uint8)
        for place, row in enumerate(rows):
            small[place] = images.image(row).resize((SIDE, SIDE), Image.Resampling.BOX)
    return torch.from_numpy(small).permute(0, 3, 1, 2)


def _patterns(small: Tensor) -> Tensor:
    """The fine pattern of each thumbnail. Exposure, mirroring and quarter turns do not move it."""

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
    """2 x M: the places of alike images of one class. `rows` are their thumbnails or features."""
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
    """Return the pairs of rows that lie far nearer to each other than to their k-th neighbours.

    The pairs are the columns of a 2 x M tensor of positions.
    """
    k = min(_NEIGHBOUR, (len(rows) - 1) // 3)
    centred = rows - rows.mean(dim=0)
    distances = torch.cdist(centred, centred).square()
    nearest = distances.topk(2 * k + 1, largest=False).values
    usual = nearest[:, k]
    # Along few dimensions any row has a near one. This bound keeps such chance pairs rare.
    ratio = float(usual.median() / nearest[:, -1].median().clamp(min=1e-12))
    bound = ratio ** math.log2(20 * k)
    if k < _NEIGHBOUR:  # too few rows to tell how many dimensions they vary in
        bound = max(bound, least)
    limits = min(nearness, bound) * torch.minimum(usual, usual[:, None])
    return (distances < limits).nonzero().T


def equal_pairs(values: Any) -> np.ndarray:
    return np.stack([np.arange(len(values)), first_equal(values)])


def linked(count: int, *pairs: np.ndarray) -> np.ndarray:
    """For each of `count` items, the first that a chain of `pairs` leads to."""
    links = np.concatenate(pairs, axis=1)
    graph = coo_array((np.ones(links.shape[1], bool), links), shape=(count, count))
    return first_equal(connected_components(graph, directed=False)[1])


def first_equal(values: Any) -> np.ndarray:
    """For each value, the place where it first stands."""
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    return first[inverse]


def has_near(these: Tensor, those: Tensor, *labels: Tensor) -> np.ndarray:
    """Which of `these` rows are in a group with any of `those`. `labels` are those of both."""
    rows = torch.cat([these, those])
    groups = linked(len(rows), near_pairs(rows, torch.cat(labels).numpy() if labels else None))
    return np.isin(groups[: len(these)], groups[len(these) :])
