"""Patches: minus the largest distance of any patch from the stored patches of good parts.

This detector finds small defects. It compares the features of each image patch with those from
images of good (defect-free) manufactured parts, at several blocks of the backbone.

For each block, the patch features are whitened as in PaDiM (Defard et al., 2020), but with one
Gaussian for all positions. A patch's distance is measured to the nearest stored patch, as in
PatchCore (Roth et al., 2022) and AnomalyDINO (Damm et al., 2025). Only the leading principal
components are stored. In the remaining directions, the distance is measured to the mean.

The anomaly map is the mean distance over the blocks. A fraction of the map's lowest value is
subtracted, because a new production batch or new lighting raises the whole map.
"""

from collections.abc import Sequence
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, Features, register
from protomask.models.hardware import exact_float32
from protomask.tracing import is_exporting

_STORED, _DIRECTIONS, _LEVEL_SHARE = 4096, 128, 0.2
#: The number of patches that are processed at a time, in the search and in building the coreset.
_STEP = 256


@register("patches")
class Patches(Detector):
    reads_head = False
    has_maps = True
    score_spread = "log_normal"
    needs = frozenset({"patches"})

    def fit_patches(self, patches: Sequence[Tensor], seed: int) -> Self:
        """Fit the detector to the patch features of defect-free images, and return it.

        `patches` has one tensor per image, with shape (..., backbone blocks, channels).
        """
        random = torch.Generator().manual_seed(seed)
        blocks = [
            _fit_block(torch.cat([each.flatten(0, -3)[:, block] for each in patches]), random)
            for block in range(patches[0].shape[-2])
        ]
        self.register_buffer("mean", torch.stack([mean for mean, _, _ in blocks]))
        self.register_buffer("whitening", torch.stack([whitening for _, whitening, _ in blocks]))
        self.register_buffer("stored", torch.stack([stored for _, _, stored in blocks]))
        return self

    def maps(self, patches: Tensor) -> Tensor:
        """Return (N, H, W) anomaly maps for patch features of shape (N, H, W, blocks, channels)."""
        lengths, rows = self.stored.square().sum(dim=2), patches.flatten(0, 2)

        def distances(part: Tensor) -> Tensor:
            whitened = (part.transpose(0, 1) - self.mean) @ self.whitening
            return _distances(whitened, self.stored, lengths[:, None]).mean(dim=0)

        with exact_float32(rows.device):
            parts = [rows] if is_exporting() else rows.split(_STEP if rows.is_cpu else 16 * _STEP)
            maps = torch.cat(list(map(distances, parts))).view(patches.shape[:3])
        return maps - _LEVEL_SHARE * maps.amin(dim=(1, 2), keepdim=True)

    def scores_and_maps(self, features: Features) -> tuple[Tensor, Tensor]:
        assert features.patches is not None
        maps = self.maps(features.patches)
        return scores_of_maps(maps), maps

    def forward(self, features: Features) -> Tensor:
        scores, _ = self.scores_and_maps(features)
        return scores


def scores_of_maps(maps: Tensor) -> Tensor:
    """Return each image's score, which is minus the highest value of its anomaly map."""
    return -maps.amax(dim=(1, 2))


def enlarged(maps: Tensor, size: tuple[int, ...]) -> Tensor:
    """Upsample (N, H, W) anomaly maps to `size`, which is a height and a width.

    Bilinear interpolation would average a map's peak with its lower neighbours. To preserve the
    peak's height, the map is first doubled in size by nearest-neighbour upsampling, and only then
    interpolated.
    """
    doubled = F.interpolate(maps[:, None], scale_factor=2)
    return F.interpolate(doubled, size, mode="bilinear")[:, 0]


def _distances(rows: Tensor, stored: Tensor, squared_lengths: Tensor) -> Tensor:
    """Return the Euclidean distance from each query patch to its nearest stored patch.

    The search is done separately for each layer of the backbone.

    Args:
        rows: The features of the query patches, with shape (layers, queries, channels).
        stored: The features of the stored patches. They may have fewer channels than the queries,
            in which case they are treated as padded with zeros.
        squared_lengths: The squared norms of the stored patches.

    Returns:
        The distances, with shape (layers, queries).
    """
    offsets = torch.baddbmm(squared_lengths, rows[:, :, : stored.shape[2]], stored.mT, alpha=-2)
    return (offsets.amin(dim=2) + rows.square().sum(dim=2)).clamp(min=0).sqrt()


def _fit_block(rows: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Fit the patch detector to the (patches, channels) features of one backbone block.

    Return the mean, the whitening matrix, and a coreset of the whitened patches.
    """
    mean = rows.mean(dim=0, keepdim=True, dtype=torch.float32)
    rows = rows - mean
    variances, directions = torch.linalg.eigh((rows.T @ rows).double() / len(rows))
    scales = 1 / (variances + variances.mean() + 1e-6)
    # This normalises the total variance, so that all blocks have the same weight.
    scales /= (scales * variances).sum().clamp(min=1)
    whitening = (directions * scales.sqrt()).flip(1).float()
    main = rows @ whitening[:, :_DIRECTIONS]
    return mean, whitening, main[_coreset(main, random)]


def _coreset(rows: Tensor, random: torch.Generator) -> Tensor:
    """Choose a representative subset (a coreset) of at most 4,096 rows, and return its indices.

    The subset grows in steps. Each step adds random rows, with a strong preference for those that
    are far from all rows chosen so far.
    """
    order = torch.randperm(len(rows), generator=random)
    if len(rows) <= _STORED:
        return order
    chosen, gaps = [order[:_STEP]], torch.full((len(rows),), torch.inf)
    while len(chosen) * _STEP < _STORED:
        new = rows[chosen[-1]][None]
        gaps = gaps.minimum(_distances(rows[None], new, new.square().sum(dim=2))[0])
        chosen.append(torch.multinomial(gaps.double() ** 8 + 1e-30, _STEP, generator=random))
    return torch.cat(chosen)
