"""The hold-out rules of earlier releases, needed only to resume training runs begun with them."""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image

from protomask.data.fingerprints import image_fingerprints
from protomask.data.image_set import ImageSet
from protomask.data.splits.groups import merged_groups
from protomask.data.splits.holding_out import split_by_group
from protomask.data.splits.likeness import first_equal, linked, thumbnails

_ALL_PAIRS = 60_000


def first_rule(
    images: ImageSet, share: float, seed: int, from_top: bool = False
) -> tuple[ImageSet, ImageSet]:
    assert images.labels is not None
    groups, labels = _copies(images), images.labels
    members = np.split(groups.argsort(kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    sizes = np.bincount(labels)
    wanted = np.clip(np.round(share * sizes), 1, sizes - 1)
    taken, aside = np.zeros_like(sizes), np.zeros(len(images), bool)
    for group in np.random.default_rng(seed).permutation(len(members)):
        classes, counts = np.unique(labels[members[group]], return_counts=True)
        after = taken[classes] + counts
        if (after - counts / 2 <= wanted[classes]).all() and (after < sizes[classes]).all():
            taken[classes], aside[members[group]] = after, True
    return images.subset(np.flatnonzero(~aside)), images.subset(np.flatnonzero(aside))


def _copies(images: ImageSet) -> np.ndarray:
    small = [images.image(at).resize((12, 12), Image.Resampling.BOX) for at in range(len(images))]
    distinct, groups = np.unique(
        np.array(small).reshape(len(small), -1), axis=0, return_inverse=True
    )
    if len(distinct) > _ALL_PAIRS:
        return groups
    rows, reach = torch.from_numpy(distinct).float() - 128, 2 * distinct.shape[1] ** 0.5
    pairs = [
        np.add(np.nonzero(torch.cdist(rows[at : at + 128], rows).numpy() <= reach), [[at], [0]])
        for at in range(0, len(rows), 128)
    ]
    return np.unique(linked(len(rows), *pairs), return_inverse=True)[1][groups]


def second_rule(
    images: ImageSet, share: float, seed: int, from_top: bool = False
) -> tuple[ImageSet, ImageSet]:
    small, labels = thumbnails(images), np.asarray(images.labels)
    groups = identical = first_equal(image_fingerprints(small))
    if len(small) <= _ALL_PAIRS:
        rows = F.adaptive_avg_pool2d(small - 128.0, 12).flatten(1)
        pairs = []
        for block in torch.arange(len(rows)).split(128):
            nearest = torch.cdist(rows[block], rows).topk(min(10, len(rows)), largest=False).indices
            change = (rows[block, None] - rows[nearest]).abs()
            is_same = (change.square().mean(dim=2) <= 4) & (change.amax(dim=2) <= 7)
            pairs.append(np.stack([block[is_same.nonzero()[:, 0]], nearest[is_same]]))
        groups = linked(len(rows), *pairs)
        in_class = first_equal(groups * (labels.max() + 1) + labels)
        sizes = np.bincount(in_class)[in_class]
        is_scene = (sizes > 4) & (sizes > np.bincount(labels)[labels] / 3)
        groups = np.where(np.isin(groups, groups[is_scene]), identical, groups)
    group_names = merged_groups(images, groups)
    return split_by_group(replace(images, groups=group_names), share, seed, from_top)
