"""ASH-S (Djurisic et al., 2023): SCALE with all but the largest entries of h set to zero.

ASH-S prunes each image's activations below their p-th percentile, scales up the rest, and takes the
energy score of the resulting logits.
"""

import torch
from torch import Tensor

from protomask.detectors.base import register
from protomask.detectors.methods.scale import SCALE


@register("ash")
class ASH(SCALE):
    def __init__(self, p: float = 95) -> None:
        super().__init__(p)

    def shaped(self, pooled: Tensor, largest: Tensor) -> Tensor:
        return torch.zeros_like(pooled).scatter(1, largest, pooled.gather(1, largest))
