"""Patches: minus the largest distance of any patch from the stored patches of good parts.

For each block, a patch is whitened, as in PaDiM (Defard et al., 2020), but by one Gaussian for all
places. Its distance is that to the nearest stored patch, as in PatchCore (Roth et al., 2022) and
AnomalyDINO (Damm et al., 2025). Only the main directions are stored; in the others, the distance
is that to the mean. The map is the mean over blocks, less a share of its lowest value, since a new
batch or new light lifts all of it.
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
#: Patches that are searched for, or chosen, at a time.
_STEP = 256


@register("patches")
class Patches(Detector):
    reads_head = False
    has_maps = True
    score_spread = "log_normal"
    needs = frozenset({"patches"})

    def fit_patches(self, patches: Sequence[Tensor], seed: int) -> Self:
        """Fit on each good part's patches, whose last two dimensions are blocks and channels."""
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
        """Return the anomaly map of each image, as N x height x width."""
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
    """Return each image's score, which is minus the highest value of its map."""
    return -maps.amax(dim=(1, 2))


def enlarged(maps: Tensor, size: tuple[int, ...]) -> Tensor:
    """N maps at that height and width. Each patch is doubled first, so that peaks stay as high."""
    doubled = F.interpolate(maps[:, None], scale_factor=2)
    return F.interpolate(doubled, size, mode="bilinear")[:, 0]


def _distances(rows: Tensor, stored: Tensor, squared_lengths: Tensor) -> Tensor:
    """Blocks x rows: to the nearest stored row, whose further columns are all 0."""
    offsets = torch.baddbmm(squared_lengths, rows[:, :, : stored.shape[2]], stored.mT, alpha=-2)
    return (offsets.amin(dim=2) + rows.square().sum(dim=2)).clamp(min=0).sqrt()


def _fit_block(rows: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the whitening and the stored patches."""
    mean = rows.mean(dim=0, keepdim=True, dtype=torch.float32)
    rows = rows - mean
    variances, directions = torch.linalg.eigh((rows.T @ rows).double() / len(rows))
    scales = 1 / (variances + variances.mean() + 1e-6)
    scales /= (scales * variances).sum().clamp(min=1)  # so that all blocks count alike
    whitening = (directions * scales.sqrt()).flip(1).float()
    main = rows @ whitening[:, :_DIRECTIONS]
    return mean, whitening, main[_spread_out(main, random)]


def _spread_out(rows: Tensor, random: torch.Generator) -> Tensor:
    """A coreset: each step draws the rows that lie far from those that it has."""
    order = torch.randperm(len(rows), generator=random)
    if len(rows) <= _STORED:
        return order
    chosen, gaps = [order[:_STEP]], torch.full((len(rows),), torch.inf)
    while len(chosen) * _STEP < _STORED:
        new = rows[chosen[-1]][None]
        gaps = gaps.minimum(_distances(rows[None], new, new.square().sum(dim=2))[0])
        chosen.append(torch.multinomial(gaps.double() ** 8 + 1e-30, _STEP, generator=random))
    return torch.cat(chosen)
