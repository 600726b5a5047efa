"""RankFeat (Song et al., 2022): the energy score without the last feature map's rank-1 part.

The feature map X is read as a matrix of channels by positions. The head gets the spatial mean of X
- s u v^T, where s is the largest singular value of X, and u and v are its singular vectors.
"""

import torch
from torch import Tensor

from protomask.detectors.base import Detector, Features, ModelAccess, register


@register("rankfeat")
class RankFeat(Detector):
    needs = frozenset({"last_map"})
    reads_level = True

    def score_images(self, images: Tensor, features: Features, model: ModelAccess) -> Tensor:
        changed = model.with_last_map(images, without_first_component)
        return changed.logits.double().logsumexp(dim=1)


def without_first_component(maps: Tensor) -> Tensor:
    matrices = maps.flatten(2)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    first_component = values[:, :1, None] * left[:, :, :1] * right[:, :1, :]
    return (matrices - first_component).reshape(maps.shape)
